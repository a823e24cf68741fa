// Traced objects as the router sees them: in stanch trace and stanch why, and in check mode with RUNTIME_UNINIT.
#pragma once

#include "policies/heap/heap.h"
#include "policies/tracked/slab.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch::tracing {

inline constinit bool on = false;

/// At start-up. False, having said why, if nothing can be traced.
bool start();
/// Writes out the trace so far. For the keeper.
void flush();
/// Completes the trace, as the process ends.
void finish();

// These are for a thread that is inside the runtime.

/// Null if it is for check mode to answer.
Allocation allocate(size_t size, size_t alignment, Family family, StackFrame caller);
/// False if it is for check mode to free.
bool free(void* object, Family family, StackFrame caller);
/// For realloc, which then frees `from`.
void copy(void* to, const void* from, size_t size);
/// For calloc.
void note_zeroed(const void* object);

void declare(uintptr_t begin, size_t size, StackFrame caller);
void undeclare(uintptr_t begin, StackFrame caller);
void mark(std::string_view name);

// These are for any host thread.

/// Stops tracing the objects in a range, which the host is about to use where no trap can be handled.
void release(const void* start, size_t size);
/// Stops trapping every object for the rest of the process, and logs `reason`.
void give_up(std::string_view reason);
/// Where a thread may have this stack. It starts with signals blocked, so its system calls must not be caught.
void* place_for_stack(void* stack);

}  // namespace stanch::tracing
