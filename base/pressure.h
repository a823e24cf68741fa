// Memory pressure: how near the process is to its limit, and so how soon sites are promoted and pages leave RAM.
// Any thread may ask. Until a limit has been read, there is no pressure.
#pragma once

#include "base/clock.h"
#include "base/kernel/memory_limit.h"

namespace stanch::pressure {

/// What follows from one reading of the limit. Plain logic.
struct Response {
  Duration period;            ///< How long a page must go untouched.
  Duration promotion_period;  ///< The period by which a site's growth is judged.
  bool is_tight = false;      ///< The headroom is small enough that `period` is shortened.
  bool is_short = false;      ///< Memory that the kernel cannot write out has nearly reached the limit.

  static Response to(const MemoryLimit& memory, Duration stale);
};

/// RUNTIME_STALE_MS, or less while memory is tight.
Duration period();
Duration promotion_period();
bool is_tight();
bool is_short();
MemoryLimit last_reading();

/// Reads the limit again, unless another thread is doing so. For a thread with descriptors of its own.
void refresh();

/// Call as the host starts a thread. Once it has two, only the keeper can read the limit.
void read_before_first_thread();
/// For host threads inside the runtime. `heap_bytes` estimates the size of the heap; each time that it has grown by
/// a share of the headroom, the limit is read again.
void note_heap_size(uint64_t heap_bytes);

}  // namespace stanch::pressure
