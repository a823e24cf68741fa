#pragma once

#include "base/libc.h"
#include "base/signals.h"
#include "base/spare_stack.h"

namespace stanch {

/// Runs `body`, which may open files, on a large stack, if this is the host's only thread. False if it did not run. It
/// does not run in a host with other threads, which could take or close the number of a descriptor that we have open.
template <class Body>
bool run_if_alone(Body body) {
  if (!libc::is_single_threaded() || sys::is_forbidden(SYS_openat)) return false;
  const BlockedSignals uninterrupted;
  return call_on_spare_stack([&] { body(); });
}

}  // namespace stanch
