// Where a spilled span's objects point, in brief, so that later scans need not read it back.
#pragma once

#include "base/bounded_vector.h"
#include "policies/heap/span.h"

namespace stanch::proof {

struct Outline {
  struct Stretch {
    uintptr_t first = 0;
    uintptr_t last = 0;
  };

  /// False if it has no room. An outline may take in more than the span points to, and never less.
  bool add(uintptr_t target) {
    constexpr size_t kNear = 2 * kPageSize;
    for (Stretch& stretch : targets) {
      if (target + kNear < stretch.first || target > stretch.last + kNear) continue;
      stretch = {std::min(stretch.first, target), std::max(stretch.last, target)};
      return true;
    }
    if (targets.full()) return false;
    targets.push_back({target, target});
    return true;
  }

  SpanName span;
  Time settled_at{};  ///< It holds while the span stays settled, and none of its pages is written.
  BoundedVector<Stretch, 24> targets;
};

}  // namespace stanch::proof
