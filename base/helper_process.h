// Running code in a short-lived process that shares our memory, while this thread waits. There it has a large stack
// and can start children that the host never hears of. It copies the host's descriptors, which the host can notice
// (base/descriptor_table.h), so it is only for reporting an error.
#pragma once

#include <sys/wait.h>

#include "base/kernel/clone.h"
#include "base/spare_stack.h"

namespace stanch {

/// Signals must be blocked. False, with nothing done, if there can be no such process.
template <class Body>
bool run_in_helper_process(Body body) {
  const Mapping stack = make_spare_stack();
  if (!stack || sys::is_forbidden(SYS_wait4)) return false;
  const sys::Result child = clone_running(
      CLONE_VM | CLONE_VFORK, stack.range().end(), [](void* argument) { (*static_cast<Body*>(argument))(); }, &body);
  if (child) sys::raw(SYS_wait4, child.value, 0, __WCLONE);
  return static_cast<bool>(child);
}

}  // namespace stanch
