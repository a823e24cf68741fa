#pragma once

#include "policies/heap/pool.h"

namespace stanch {

/// The buffer of a cyclic site whose slots are reused only on proof.
struct ProvenSite {
  /// For plain and for aligned objects, by size class. Each is made at its first use, and never discarded.
  std::array<std::array<std::atomic<Pool*>, kLargeClass + 1>, 2> pools{};

  // The keeper's.
  uint64_t most_kept = 0;  ///< The most bytes of old objects that a scan has found reachable.
  unsigned rises = 0;

  template <class Visit>
  void for_each_pool(Visit visit) const {
    for (const auto& kind : pools) {
      for (Pool* pool : kind) {
        if (pool != nullptr) visit(*pool);
      }
    }
  }
};

}  // namespace stanch
