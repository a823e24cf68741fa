#pragma once

#include <boost/intrusive/set_hook.hpp>

#include "base/trend.h"
#include "policies/heap/samples.h"
#include "runtime/sites/growth.h"
#include "runtime/stacks/modules.h"

namespace stanch {

inline constexpr size_t kSiteDepth = 4;

struct SiteKey {
  /// Of the stack. It comes first, so most comparisons end here, and the sizes of one stack are neighbours.
  uint64_t hash = 0;
  std::array<uintptr_t, kSiteDepth> return_addresses{};  ///< Innermost first; 0 past the end of a short stack.
  bool is_mapping = false;                               ///< It calls mmap, not malloc.
  SizeClass size_class = 0;

  auto operator<=>(const SiteKey&) const = default;
};

/// A call stack and a size class. The sites' lock guards it. A site that has been promoted is never discarded.
struct Site : boost::intrusive::set_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>,
                                              boost::intrusive::optimize_size<true>> {
  explicit Site(const SiteKey& key, uint32_t id = 0) : key(key), id(id) {}

  SiteKey key;  ///< It changes only if its code is loaded again, elsewhere.
  const uint32_t id;
  Tally tally;
  Growth growth;
  const Time born = now();
  uint64_t samples_taken = 0;  ///< Live or not.
  arena::Owned<Pool> pool;     ///< Its own, from its first large sample or its promotion to it on.
  /// Where its objects go while it is promoted: its own pool or a common one. Any thread may read it.
  std::atomic<Pool*> route{nullptr};
  uint64_t peak_bytes = 0;  ///< The most that its tally has held, with some slack.
  uint64_t bytes_at_promotion = 0;
  /// The size of its own pool at the last review, while that pool's spans are not watched.
  size_t bytes_at_last_look = 0;
  uint64_t bytes_left_in_common = 0;  ///< What it had in a common pool when it moved on to its own.
  bool was_ever_promoted = false;
  bool stays_promoted = false;    ///< The profile says so.
  bool stays_unpromoted = false;  ///< The host manages the pages of its mappings itself.

  ListHook unloaded_hook;  ///< Linked while some of its code is not loaded. It then has no routes.

  // For reports.
  arena::Owned<DeepStack> stack;  ///< From when it first holds enough to be worth listing.
  Trend trend;                    ///< Of gross_size().
  /// A site that maps memory is known by one frame. If the frames beyond it vary, no one stack is to blame.
  uint64_t callers_hash = 0;
  bool has_many_callers = false;

  /// Estimates, from the samples. Those that are large objects count as its own pool's.
  [[nodiscard]] uint64_t bytes_in_common() const {
    const uint64_t bytes = tally.bytes;
    return is_in_common() ? bytes - std::min(bytes, bytes_at_promotion) : std::min(bytes, bytes_left_in_common);
  }
  [[nodiscard]] uint64_t bytes_in_jemalloc() const {
    if (key.is_mapping || key.size_class == kLargeClass) return 0;
    const size_t size = class_size(key.size_class);
    const uint64_t bytes = tally.bytes;
    return bytes - std::min(bytes, size > Samples::kLargestShared ? size * tally.samples : bytes_in_common());
  }
  /// What it mapped before its promotion.
  [[nodiscard]] uint64_t bytes_from_kernel() const { return key.is_mapping ? tally.bytes.load() : 0; }
  [[nodiscard]] uint64_t size() const {
    return bytes_in_jemalloc() + bytes_in_common() + bytes_from_kernel() + (pool ? pool->span_bytes.load() : 0);
  }
  /// What its size would be if nothing were reclaimed from its own pool.
  [[nodiscard]] uint64_t gross_size() const { return size() + (pool ? pool->losses.saved_bytes.load() : 0); }

  [[nodiscard]] bool is_promoted() const { return route.load(std::memory_order_relaxed) != nullptr; }
  [[nodiscard]] bool is_unloaded() const { return unloaded_hook.is_linked(); }
  [[nodiscard]] bool is_in_common() const { return is_promoted() && route.load() != pool.get(); }

  /// Whether it is promoted to its own pool, and has given back most of what it had.
  [[nodiscard]] bool has_emptied() const {
    return is_promoted() && !is_in_common() && tally.bytes <= bytes_at_promotion / 4 && pool->has_emptied;
  }

  [[nodiscard]] bool keeps_most_samples() const { return uint64_t{tally.samples} * 4 >= samples_taken * 3; }
  [[nodiscard]] bool loses_most_samples() const { return uint64_t{tally.samples} * 8 < samples_taken; }

  /// Null if there is no memory for it.
  Pool* own_pool() {
    if (pool) return pool.get();
    pool.reset(arena::create<Pool>(key.is_mapping ? kLargeClass : key.size_class, false));
    if (pool) pool->site_id = id;
    return pool.get();
  }

  struct Key {
    using type = SiteKey;
    const type& operator()(const Site& site) const { return site.key; }
  };
};

}  // namespace stanch
