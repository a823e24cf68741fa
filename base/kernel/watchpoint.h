// A hardware watchpoint on one word, for the calling thread's own writes.
#pragma once

#include <linux/hw_breakpoint.h>
#include <linux/perf_event.h>

#include "base/owned.h"

namespace stanch {

/// Reading the descriptor gives the number of hits. If it `traps`, each also raises SIGTRAP.
inline Descriptor open_watchpoint(uintptr_t address, bool traps) {
  perf_event_attr request{};
  request.type = PERF_TYPE_BREAKPOINT;
  request.size = sizeof request;
  request.bp_type = HW_BREAKPOINT_W;
  request.bp_addr = address;
  request.bp_len = HW_BREAKPOINT_LEN_8;
  request.sample_period = 1;
  request.exclude_kernel = request.exclude_hv = request.remove_on_exec = 1;
  request.sigtrap = traps ? 1 : 0;
  return Descriptor(sys::call(SYS_perf_event_open, &request, 0, -1, -1, PERF_FLAG_FD_CLOEXEC));
}

}  // namespace stanch
