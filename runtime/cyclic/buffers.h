// Each thread's cyclic buffers (policies/cyclic/ring.h), for the sites that the profile gives one.
#pragma once

#include "runtime/process/thread_state.h"
#include "runtime/profile/routed_sites.h"

namespace stanch::cyclic {

/// A slot of the thread's ring, or null. `size` is a usable size. The thread has a thread slot.
void* allocate(profile::RoutedSite& site, size_t size, size_t alignment, StackFrame caller);

/// The thread's ring, if `node` is a cyclic site's and the ring has a slot at hand.
inline Ring* ready_ring(const StackTree::Node& node, size_t size) {
  Ring* rings = this_thread.rings;
  if (rings == nullptr) return nullptr;
  Ring* ring = &rings[node.ring.load(std::memory_order_relaxed)];
  return ring->is_ready_for(size) ? ring : nullptr;
}

/// As the process ends: looks at the objects that this thread watches for a broken bound.
void look_once_more();

}  // namespace stanch::cyclic
