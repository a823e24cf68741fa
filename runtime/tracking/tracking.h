// The modes in which every object has a record: training and check mode.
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

Allocation allocate(size_t size, size_t alignment, Frame caller);
void free(void* object);
/// Call before realloc reads the object.
void note_copy(const void* object);

/// The id of the thread that training has beside the keeper, or 0.
int thread_id();
/// Puts every object's bytes in place. Safe in a signal handler.
void restore_everything();
void reset_in_child();

/// Around the calls of guards.h. Where only credentials change, training's thread stays and follows them.
void stand_down(bool for_credentials);
void stand_up();

}  // namespace stanch::tracking
