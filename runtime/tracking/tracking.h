// The modes in which every object has a record: training, check mode, and the two that trace.
#pragma once

#include "policies/heap/heap.h"
#include "policies/tracked/slab.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch::tracking {

inline constinit std::atomic<bool> on{false};
inline bool is_on() { return on.load(std::memory_order_relaxed); }

/// Sets up the mode of the options, at start-up. If it cannot run, it says why, and all is left to jemalloc.
void start();

// These are for a thread that is inside the runtime.

Allocation allocate(size_t size, size_t alignment, Family family, Frame caller);
/// For any object in a slab, in any mode.
void free(void* object, Family family, Frame caller);
/// Call before realloc reads the object.
void note_copy(const void* object);

/// The id of the thread that training has beside the keeper, or 0.
int thread_id();
/// Puts every object's bytes in place. Safe in a signal handler.
void restore_everything();
void reset_in_child();

/// Around the calls of guards.h. Where only credentials change, training's thread stays and follows them.
void stand_down(bool for_credentials);
void stand_up(bool for_credentials);
/// Call once a span of slabs has been exempted, which the host is about to take charge of.
void leave_in_place();

}  // namespace stanch::tracking
