// Recursion, or callers far away, can split one leak into many stacks, each with too little evidence for a verdict.
// A file keeps them apart. They are pooled as it is judged, so that every run counts whichever stacks it happened to
// see.
#pragma once

#include "base/profile/profile.h"

namespace stanch::profile {

/// Replaces the stacks of each such leak with one site: the innermost frames that they share, under the lowest of their
/// numbers. A stack that begins likewise and does not lose its objects stays a site of its own, and so is told apart.
void pool_stacks(Profile& profile);

}  // namespace stanch::profile
