// Memory pressure: how near the process is to its limit, and so whether new memory may be anonymous.
// Any thread may ask. Until a limit has been read, there is no pressure.
#pragma once

#include "base/clock.h"
#include "base/kernel/memory_limit.h"

namespace stanch::pressure {

/// What follows from one reading of the limit. Plain logic.
struct Response {
  Duration period;            ///< How long a lost object must go untouched before it is reclaimed.
  Duration promotion_period;  ///< The period by which a site's growth is judged.
  bool is_tight = false;      ///< The headroom is small enough that `period` is shortened.
  bool is_short = false;      ///< Memory that the kernel cannot write out has nearly reached the limit.

  static Response to(const MemoryLimit& memory, Duration stale);
};

/// The part of the limit that anonymous memory leaves for the file's pages and for growth that we cannot route. The
/// rest of the limit is the allowance. Plain logic.
struct Reserve {
  uint64_t least = 0;
  uint64_t whole = 0;

  /// `overflow` is how much of the spill file would not fit in the headroom. `can_evict` says that anonymous pages can
  /// be moved there. Other processes take `others_growth` from the headroom in a second.
  static Reserve of(uint64_t limit, uint64_t overflow, bool can_evict, uint64_t others_growth = 0);
};

/// Whether anonymous memory would be past its allowance with `more` bytes.
bool overflows(size_t more = 0);
/// Whether filling one object of `size` would nearly use up the headroom. An object that is larger than all that the
/// process holds does not count, since it is usually a buffer that is never filled.
bool endangers(size_t size);
/// Whether the host has lately left what was born in the file untouched, so that it took disk blocks for nothing.
bool leaves_objects_untouched();
/// For the keeper: how much of what was born in the file the host has yet to touch.
void set_untouched(uint64_t bytes);
/// Whether so little memory is left that every allocation must come from our heap, which can overflow to the file.
bool diverts();
/// The reserve in bytes, and the headroom below which diverts() is true.
uint64_t reserve();
/// For the keeper, which knows better than the defaults. Passing zeros restores the defaults.
void set_thresholds(uint64_t reserve, uint64_t diverts_below);
/// Whether only a thread with descriptors of its own could tell how much headroom is left, and it matters.
bool wants_reading();

/// RUNTIME_STALE_MS, or less while memory is tight.
Duration period();
Duration promotion_period();
bool is_tight();
bool is_short();
MemoryLimit last_reading();
/// The directory of the cgroup whose limit that is. Empty for the machine's.
Path limiting_cgroup();

/// Reads the limit again, unless another thread is doing so. For a thread with descriptors of its own.
void refresh();

/// Call as the host starts a thread. Once it has two, only the keeper can read the limit.
void read_before_first_thread();
/// For host threads inside the runtime. Only changes of `anonymous_bytes` matter. Each time that it has risen by a
/// share of the headroom, the limit is read again, or the rise is taken from the last reading.
void note_heap_size(int64_t anonymous_bytes, bool has_keeper);

}  // namespace stanch::pressure
