#pragma once

#include <boost/intrusive/set_hook.hpp>

#include "policies/heap/pool.h"
#include "runtime/sites/growth.h"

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
  explicit Site(const SiteKey& key) : key(key) {}

  const SiteKey key;
  Tally tally;
  Growth growth;
  arena::Owned<Pool> pool;  ///< From its first solo sample or its promotion on.
  uint64_t peak_bytes = 0;  ///< Of the tally, with some slack.
  uint64_t bytes_at_promotion = 0;

  [[nodiscard]] bool is_promoted() const { return pool && pool->promoted.load(std::memory_order_relaxed); }

  struct Key {
    using type = SiteKey;
    const type& operator()(const Site& site) const { return site.key; }
  };
};

}  // namespace stanch
