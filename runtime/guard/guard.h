// Checked objects (policies/guard/checker.h) as the router sees them. For a thread that is inside the runtime.
#pragma once

#include "policies/guard/checker.h"
#include "policies/heap/heap.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch::guard {

/// The object is zeroed.
Allocation allocate(size_t size, size_t alignment, Family family, StackFrame caller, Checker::Guard guard);

/// Now and then, for an allocation that has been sampled; otherwise null. `size` is a usable size.
Allocation allocate_at_random(size_t size, size_t alignment, StackFrame caller);

void free(void* object, Family family, StackFrame caller);

/// For a bad free of something that is not the checker's.
void report(const Incident& incident, StackFrame caller);

/// Reports the damage that no free has come upon.
void patrol();

/// At start-up: lifts the limit on objects, and lets freed ones age for longer.
void prepare_for_every_object();

}  // namespace stanch::guard
