// stanch why: which objects are followed, when their threads are stepped, and what is written down at the end.
// tracked_mutex is held, unless it says otherwise.
#pragma once

#include "policies/development/tracing/follower.h"
#include "policies/leaks/objects.h"
#include "runtime/development/tracing/why_findings.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch::why {

inline constexpr uint64_t kShortBurst = 3000;

void start();
Follower& follower();

/// Whether the site's next object should be a sample.
bool wants_sample(StackId site, size_t size);

/// Whether an object of the site that has cost so many traps should go on trapping.
bool can_afford_traps(StackId site, uint32_t traps);

// Each of these is called for every object, tracked or declared, and sees to the stepping of its thread.

/// `note` is its record's, if it is to be a sample.
void allocated(uintptr_t begin, size_t size, StackId site, uint64_t* note, StackFrame caller);
/// `note` is 0 unless it was a sample.
void freeing(uintptr_t begin, size_t size, StackId site, uint64_t note, StackFrame caller);

/// realloc has copied an object there.
void copied(uintptr_t target, size_t size);

/// Whether stepping must stop at once.
bool is_over_budget();
/// Watchpoints are cheaper than stepping, so they go on after its budget is spent.
bool can_afford_watchpoints();

/// Looks through memory for pointers to samples, if the follower needs that and there is time.
void search_if_needed();

}  // namespace stanch::why
