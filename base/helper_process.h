// Running code in a short-lived process that shares our memory, while this thread waits. There it has a large stack
// and descriptors of its own, and can start children that the host never hears of.
#pragma once

#include <sys/single_threaded.h>
#include <sys/wait.h>

#include "base/kernel/clone.h"
#include "base/signals.h"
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

/// Lets a host thread open files, on a large stack. With other threads about, one of them might take the number of a
/// descriptor that we have open, so then `body` runs in a process of its own. False if it did not run.
template <class Body>
bool with_own_descriptors(Body body) {
  const BlockedSignals uninterrupted;
  const auto call = [&] { body(); };
  return __libc_single_threaded != 0 ? call_on_spare_stack(call) : run_in_helper_process(call);
}

}  // namespace stanch
