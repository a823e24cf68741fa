// Where a leak scan starts: registers, stacks, thread-local storage, data, and every mapping that is not a scanned
// object or the runtime's own.
#pragma once

#include "base/vector.h"
#include "uffd/snapshot.h"

namespace stanch {
struct Span;
}

namespace stanch::leaks {

struct Extent {
  uintptr_t begin = 0;
  uintptr_t end = 0;
  bool is_shared = false;  ///< The snapshot has no copy of its own, and sees what the host goes on to write.
  bool is_stack = false;
};

struct RootSources {
  std::span<const StoppedThread> threads;
  /// Whether those are all the threads whose stacks matter, so that any other stack is a dead one.
  bool complete = false;
  Extent own_data;  ///< The library's.
  /// Whether the scan reads the span, which may be null, by itself.
  bool (*covers)(const Span*) = nullptr;
};

/// The host runs on a stack that is a local array, so there may be live frames below a stack pointer. For any thread.
void note_nested_stacks();

/// Quicker than finding the roots. For a snapshot's process.
bool may_have_shared_roots();

/// Lists the memory to mark from, all of it readable. False if the list may be short. For a snapshot's process.
bool find_roots(const RootSources& sources, Vector<Extent>& roots);

}  // namespace stanch::leaks
