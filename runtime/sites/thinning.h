// Which sampled allocations are worth placing as samples. Any thread may ask, with no lock.
//
// While the process grows, threads look at many more allocations than usual. A site whose samples all die, or that has
// many already, would teach nothing by more. Sites share entries by their hash, which changes how often one is sampled
// but not what its samples stand for.
#pragma once

#include <array>
#include <atomic>
#include <bit>

#include "base/random.h"

namespace stanch {

/// How many bytes an allocation would stand for as a sample, or 0 if it is not drawn at that rate.
struct Draw {
  uint64_t ordinary = 0;
  uint64_t extra = 0;  ///< At the higher rate of a growing process.
};

class Thinning {
 public:
  /// A site's samples stand for at least `least_weight` each, rounded down to a power of two.
  void set(uint64_t site_hash, bool wants_extra, uint64_t least_weight) {
    const auto entry = static_cast<uint8_t>((wants_extra ? 0 : kOrdinaryOnly) | (std::bit_width(least_weight | 1) - 1));
    std::atomic<uint8_t>& place = entries_[site_hash % entries_.size()];
    if (place.load(std::memory_order_relaxed) != entry) place.store(entry, std::memory_order_relaxed);
  }

  /// What the sample stands for, or 0 to pass it over.
  uint64_t weigh(uint64_t site_hash, Draw draw, Random& random) const {
    const uint8_t entry = entries_[site_hash % entries_.size()].load(std::memory_order_relaxed);
    const uint64_t weight = draw.extra != 0 && (entry & kOrdinaryOnly) == 0 ? draw.extra : draw.ordinary;
    const uint64_t least = uint64_t{1} << (entry & ~kOrdinaryOnly);
    return weight >= least ? weight : random.below(least) < weight ? least : 0;
  }

 private:
  static constexpr uint8_t kOrdinaryOnly = 0x80;
  std::array<std::atomic<uint8_t>, 1 << 14> entries_{};
};

}  // namespace stanch
