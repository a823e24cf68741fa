#pragma once

#include <boost/intrusive/set_hook.hpp>

#include "base/trend.h"
#include "policies/heap/samples.h"
#include "runtime/sites/growth.h"
#include "runtime/stacks/modules.h"

namespace stanch {

inline constexpr size_t kSiteDepth = 4;

struct SiteKey {
  uint64_t hash = 0;                                     ///< Of the rest. It comes first, so most comparisons end here.
  std::array<uintptr_t, kSiteDepth> return_addresses{};  ///< Innermost first; 0 past the end of a short stack.
  SizeClass size_class = 0;

  auto operator<=>(const SiteKey&) const = default;
};

/// A call stack and a size class. The sites' lock guards it. A site that has been promoted is never discarded.
struct Site : boost::intrusive::set_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>,
                                              boost::intrusive::optimize_size<true>> {
  explicit Site(const SiteKey& key, uint32_t id = 0) : key(key), id(id) {}

  const SiteKey key;
  const uint32_t id;
  Tally tally;
  Growth growth;
  arena::Owned<Pool> pool;  ///< From its first large sample or its promotion on.
  uint64_t peak_bytes = 0;  ///< Of the tally, with some slack.
  uint64_t bytes_at_promotion = 0;
  bool stays_promoted = false;  ///< The profile says so.

  // For reports.
  arena::Owned<DeepStack> stack;  ///< From when it first holds enough to be worth listing.
  Trend trend;                    ///< Of size().

  /// An estimate, from the samples. Those that are large objects count as the pool's.
  [[nodiscard]] uint64_t bytes_in_jemalloc() const {
    if (key.size_class == kLargeClass) return 0;
    const size_t size = class_size(key.size_class);
    const uint64_t bytes = tally.bytes;
    return bytes - std::min(bytes, size > Samples::kLargestShared ? size * tally.samples : 0);
  }
  [[nodiscard]] uint64_t size() const { return bytes_in_jemalloc() + (pool ? pool->span_bytes.load() : 0); }

  [[nodiscard]] bool is_promoted() const { return pool && pool->promoted.load(std::memory_order_relaxed); }

  struct Key {
    using type = SiteKey;
    const type& operator()(const Site& site) const { return site.key; }
  };
};

}  // namespace stanch
