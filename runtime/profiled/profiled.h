// Enforce mode's use of a profile: the sites that it routes, and their cyclic buffers.
#pragma once

#include "policies/cyclic/ring.h"
#include "policies/tracked/slab.h"
#include "runtime/profiled/stack_tree.h"
#include "runtime/thread_state.h"

namespace stanch::profiled {

struct Site {
  uint64_t number = 0;  ///< As in the profile.
  std::atomic<profile::Policy> policy{};
  std::atomic<bool> is_guarded{false};
  CyclicSite cyclic;
  std::atomic<StackId> stack{};  ///< Once it has a buffer.
};

inline constinit StackTree tree;

/// Indexed by a node's site.
inline constinit std::span<Site> sites;

/// Loads the profile, at start-up. One that cannot be used is named once.
void start();

/// The site of an allocation, or null. For a thread that is inside the runtime.
Site* find(Frame caller);

/// A slot of the thread's ring, or null. `size` is a usable size. The thread has a seat.
void* allocate_cyclic(Site& site, size_t size, size_t alignment, Frame caller);

/// The thread's ring, if `node` is a cyclic site's and the ring has a slot at hand.
inline Ring* ready_ring(const StackTree::Node& node, size_t size) {
  Ring* rings = this_thread.rings;
  if (rings == nullptr) return nullptr;
  Ring* ring = &rings[node.ring.load(std::memory_order_relaxed)];
  return ring->is_ready_for(size) ? ring : nullptr;
}

void forget_unloaded_code();

/// Says so if the profile turns out not to be this program's, and then stops using it. Not for use inside malloc.
void check_ownership();
/// Looks once more at the objects that this thread watches.
void finish();

void reset_in_child();

}  // namespace stanch::profiled
