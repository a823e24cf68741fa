// What the runtime keeps for each host thread. All zeros is a thread that has not been seen yet.
#pragma once

#include "policies/heap/thread_heap.h"
#include "policies/thread_slots.h"
#include "runtime/sites/sampler.h"
#include "runtime/unwind/walker.h"

/// Bytes until this thread's next sample. entry.S counts it down too.
extern "C" constinit thread_local uint64_t stanch_countdown;

namespace stanch {

class Ring;

struct ThreadState {
  enum class Phase : uint8_t { kNew, kRunning, kExiting };

  ThreadHeap heap;
  Ring* rings = nullptr;  ///< The cyclic buffers of its thread slot, once it has used one.
  ThreadSlot thread_slot{};
  Walker walker;
  int put_off_signal = 0;  ///< A signal that ends the process, and that came while the thread was inside the runtime.
  Phase phase = Phase::kNew;
  bool inside = false;   ///< It is in a slow path, and may hold a lock.
  bool forking = false;  ///< It holds every lock, for a fork.
  uint32_t demotions_seen = 0;
  uint32_t looks_for_reload = 0;  ///< How many more allocations it checks for sites that a dlopen has brought back.
  const void* signal_stack = nullptr;  ///< The last that the host gave it.
  Sampler sampler;
  Time forked_at{};  ///< When it last forked beside our threads.
};

inline constinit thread_local ThreadState this_thread;

}  // namespace stanch
