// How a scan reached an object, and how a lost one comes round to itself. For a snapshot's process.
#pragma once

#include "base/trace_format.h"
#include "policies/development/tracing/call_stack.h"
#include "policies/leaks/objects.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch::why {

/// From an object up to a root. It names no stack that the snapshot has made, so it can be handed back to the host.
struct Chain {
  /// A stretch through objects of one site, such as a list.
  struct Link {
    StackId site{};
    uint64_t size = 0;
    uint64_t offset = 0;
    uint64_t count = 0;
  };
  BoundedVector<Link, 32> links;
  std::optional<trace::Root> root;
  Place root_place;  ///< The global, or the frame of the local variable.
};

/// `stack` is a frame of the thread that asked for the scan, or 0.
Chain chain_of(leaks::Object object, StackFrame stack);

struct CycleLink {
  leaks::Object from;
  uintptr_t address = 0;  ///< Of its pointer to the next.
};
/// The shortest cycle of lost objects through `object`, if there is one nearby.
BoundedVector<CycleLink, 16> cycle_through(const leaks::Object& object);

}  // namespace stanch::why
