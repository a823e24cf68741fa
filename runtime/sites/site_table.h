// Every site that has been sampled, and the decisions to promote and demote them.
#pragma once

#include <boost/intrusive/set.hpp>

#include "policies/heap/samples.h"
#include "runtime/sites/kernel_mappings.h"
#include "runtime/sites/routes.h"
#include "runtime/sites/thinning.h"

namespace stanch {

class SiteTable {
 public:
  // ---- Samples (site_table.cpp)

  /// Allocates an object that has been drawn as a sample, and promotes its site if that shows growth. Null
  /// if the object is better left to jemalloc; a thread waits here only for stock.
  Allocation sample(StackFrame caller, size_t size, size_t alignment, Draw draw, Random& random);

  /// A large sample has grown in place by `bytes`, which counts as one more sample.
  void note_growth(Span& first, size_t bytes, StackFrame caller);

  // ---- Promotion (promotion.cpp)

  /// Promotes the site of this allocation whether it grows or not.
  void promote_for_good(StackFrame caller, size_t size);

  /// The common pool of a size class, for the sites that are not promoted while memory is nearly gone. It may be null.
  Pool* pool_for_diverted(SizeClass size_class);
  /// Gives a cursor index to a pool that no sampled site has. False if there are none left.
  bool enrol(Pool& pool);

  /// Looks at one promoted site, and sends it back to jemalloc if it has emptied.
  void review_one();

  /// For the keeper: brings every trend up to date. In a process that grows or is near its limit, it also lets large
  /// samples age that have lasted.
  void review_all();

  /// Rises with each demotion, so that threads know to give up their spans.
  [[nodiscard]] uint32_t demotions() const { return demotions_.load(std::memory_order_relaxed); }

  // ---- Code that comes and goes (unloading.cpp)

  /// Takes away the routes through code that is no longer loaded.
  void forget_unloaded_code();
  /// Whether a promoted site is waiting for its code to be loaded again.
  [[nodiscard]] bool awaits_code() const { return awaits_code_.load(std::memory_order_relaxed); }
  /// If this allocation is from such a site, routes the site again and returns its pool.
  Pool* pool_after_reload(StackFrame caller, size_t size);

  // ---- The program's own mappings (mapping_sites.cpp). None of these waits long for the lock: a collector may map
  // memory while it holds other threads still.

  /// The pool for a mapping of `size`, or null if it is the kernel's to make.
  Pool* pool_for_mapping(StackFrame caller, size_t size);
  /// The kernel has made such a mapping. Promotes its site if that shows growth.
  void note_mapping(StackFrame caller, PageRange range);
  void note_unmapping(PageRange range);
  enum class Management : uint8_t {
    kChanges,  ///< The host has protected, advised or moved the pages.
    kPurges,   ///< It has had them zeroed, as an allocator does, so all the sites of that module are concerned.
  };
  /// The site that mapped these pages is left to the kernel for good.
  void note_managed_pages(PageRange range, Management how);

  [[nodiscard]] uint64_t bytes_mapped_by_kernel() const { return kernel_mappings_.bytes(); }

  /// Calls `visit(pool)` for each common pool, under the lock.
  template <class Visit>
  void for_each_common_pool(Visit visit) {
    const Lock lock(mutex_);
    for (const Pool* pool : common_pools_) {
      if (pool != nullptr) visit(*pool);
    }
  }

  /// Calls `look(sites)` under the lock.
  template <class Look>
  void inspect(Look look) {
    const Lock lock(mutex_);
    look(std::as_const(sites_));
  }

  Mutex& mutex() { return mutex_; }

 private:
  using Steps = std::array<Step, kSiteDepth>;

  static SiteKey key_of(std::span<const Step> steps, SizeClass size_class);
  Site* find_or_add(const SiteKey& key) REQUIRES(mutex_);
  Allocation place(Site& site, size_t size, size_t alignment, uint64_t weight, StockWait& put_off) REQUIRES(mutex_);
  void describe(Site& site, StackFrame caller) REQUIRES(mutex_);
  void discard_idle_sites() REQUIRES(mutex_);

  void consider(Site& site, std::span<const Step> steps) REQUIRES(mutex_);
  bool has_growing_stack(const Site& site) REQUIRES(mutex_);
  bool is_in_growing_arena(const Site& site) REQUIRES(mutex_);
  /// If `key` is an unloaded site's at a new address, gives it that key and its routes.
  Site* welcome_back(const SiteKey& key, std::span<const Step> steps) REQUIRES(mutex_);
  Pool* common_pool(SizeClass size_class) REQUIRES(mutex_);
  bool give_cursor_index(Pool& pool, Site* owner) REQUIRES(mutex_);
  void promote(Site& site, Pool* pool, std::span<const Step> steps) REQUIRES(mutex_);
  void begin_route(Site& site, Pool& pool) REQUIRES(mutex_);
  void end_route(Site& site) REQUIRES(mutex_);
  void demote(Site& site) REQUIRES(mutex_);
  void promote_mapping(Site& site, StackFrame caller) REQUIRES(mutex_);
  bool is_in_purging_module(const Site& site) REQUIRES(mutex_);

  Mutex mutex_{LockRank::kSites};
  boost::intrusive::set<Site, boost::intrusive::key_of_value<Site::Key>> sites_ GUARDED_BY(mutex_);
  boost::intrusive::list<Site, boost::intrusive::member_hook<Site, ListHook, &Site::unloaded_hook>,
                         boost::intrusive::constant_time_size<false>>
      unloaded_ GUARDED_BY(mutex_);
  /// For each site that has ever been unloaded, the offset of its innermost frame within its page. Loading a library
  /// again never changes that.
  std::array<std::atomic<bool>, kPageSize> unloaded_callers_{};
  std::atomic<bool> awaits_code_{false};
  Time next_review_of_all_{};
  size_t discard_at_ GUARDED_BY(mutex_) = 1024;
  Samples samples_ GUARDED_BY(mutex_);
  KernelMappings kernel_mappings_;
  BoundedVector<uintptr_t, 32> purging_modules_ GUARDED_BY(mutex_);  ///< By the loader's bias.
  std::array<Pool*, kLargeClass + 1> common_pools_ GUARDED_BY(mutex_){};
  std::array<std::atomic<Pool*>, kLargeClass + 1> pools_for_diverted_{};
  size_t sites_in_own_pools_ GUARDED_BY(mutex_) = 0;
  const Time born_ = now();

  uint32_t last_id_ GUARDED_BY(mutex_) = 0;
  size_t cursor_indexes_used_ GUARDED_BY(mutex_) = 0;
  size_t next_review_ GUARDED_BY(mutex_) = 0;
  std::atomic<uint32_t> demotions_{0};
};

inline constinit Immortal<SiteTable> site_table;

}  // namespace stanch
