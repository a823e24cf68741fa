// Waiting on a word. Waits may end early: callers loop on their condition.
#pragma once

#include <linux/futex.h>

#include <atomic>
#include <climits>

#include "base/clock.h"
#include "base/sys.h"

namespace stanch {

using FutexWord = std::atomic<uint32_t>;

inline void wait_while_equal(FutexWord& word, uint32_t value) {
  sys::raw(SYS_futex, sys::word(&word), FUTEX_WAIT_PRIVATE, value);
}

inline void wait_while_equal(FutexWord& word, uint32_t value, Duration timeout) {
  const timespec time = to_timespec(timeout);
  sys::raw(SYS_futex, sys::word(&word), FUTEX_WAIT_PRIVATE, value, sys::word(&time));
}

inline void wake(FutexWord& word, int waiters = INT_MAX) {
  sys::raw(SYS_futex, sys::word(&word), FUTEX_WAKE_PRIVATE, waiters);
}

}  // namespace stanch
