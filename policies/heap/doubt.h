// Saving what can be saved after the disk has failed a write-back of shared spans.
//
// The kernel marks a page clean even if its write-back fails, and may then drop it and read older bytes in its place.
// So each page that may not be on the disk is copied into RAM if it is still cached, and otherwise made to fault.
#pragma once

#include "policies/heap/span.h"

namespace stanch::doubt {

/// Does that for every span in doubt, and returns how many pages are lost. For the keeper, or in a forked child for a
/// signal handler that has closed the gate.
size_t settle(Span& span);

/// Whether an access to `address` has faulted because its page was lost.
bool is_lost(const void* address);

/// The value that comes with the SIGBUS by which a keeper tells a forked process to settle its own spans.
inline constexpr int kWarning = 0x57a9c4;

}  // namespace stanch::doubt
