#pragma once

#include <algorithm>

#include "base/pages.h"

namespace stanch::profile {

/// Training watches a leaking site's objects in rows of at most this size, and cannot see a touch in a row until its
/// youngest object is past the bound. So a cyclic buffer has at least this much to spare.
inline constexpr size_t kLargestRow = 32 * kKiB;

/// The most allocations that one row may span.
constexpr uint64_t slack_for(uint64_t largest_size) {
  return std::max<uint64_t>(16, kLargestRow / std::max<uint64_t>(largest_size, 16));
}

/// How many objects a cyclic buffer holds, if they may be in use up to the age `reach`.
constexpr uint64_t capacity_for(uint64_t reach, uint64_t largest_size) { return 4 * reach + slack_for(largest_size); }

}  // namespace stanch::profile
