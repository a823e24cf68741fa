// Cyclic buffers that prove before they lap. Such a buffer is a pool of the age-segregated heap for each size class:
// the program frees slots as usual, a scan frees those that are lost, and cursors take them up again.
#pragma once

#include "policies/proof/findings.h"
#include "runtime/process/thread_state.h"
#include "runtime/profile/routed_sites.h"

namespace stanch::cyclic {

/// The pool for this allocation, or null. `size` is a usable size. For a thread that is inside the runtime.
Pool* proven_pool(profile::RoutedSite& site, size_t size, size_t alignment, StackFrame caller);

/// The thread's cursor for a plain allocation at a proven site, if it has a slot at hand.
inline Cursor* ready_cursor(const profile::RoutedSite& site, size_t size) {
  const Pool* pool = site.proven->pools[0][fast_site_class(size)].load(std::memory_order_acquire);
  return pool != nullptr ? this_thread.heap.ready_cursor(pool->cursor_index) : nullptr;
}

// The rest is for the keeper.

/// Returns the size of those slots. It also demotes the sites that keep many.
uint64_t reuse_lost_slots(const proof::Findings& findings);
void let_all_age();
/// No scan can be had. The buffers age, and the next findings make their sites cyclic again.
void note_stall();
bool is_stalled();

}  // namespace stanch::cyclic
