// Hiding a pause from the system call that it interrupted.
//
// SA_RESTART covers most calls. The rest fail with EINTR once any handler has run, and fall into three groups:
//   - Those for which the kernel has saved a deadline (nanosleep, poll, futex) continue through restart_syscall.
//   - Those that can be made again as they stand (select, pause, msgrcv) are made again.
//   - Those whose time left is known only to their caller (epoll_wait, socket timeouts) are retried by a wrapper around
//     the libc function, which marks the call with a GuardedCall.
#pragma once

#include <ucontext.h>

#include <array>
#include <utility>

#include "base/signals.h"

namespace stanch {

/// The system call that a thread was asleep in just before it was signalled. The signal frame does not say which.
struct BlockedCall {
  long number = 0;
  std::array<uintptr_t, 6> arguments{};
  uintptr_t stack_pointer = 0;
  uintptr_t return_address = 0;  ///< 0 if the thread was running, or /proc would not say.

  static BlockedCall of_thread(int id);
};

/// For the end of the pause handler. It may leave the handler itself, and so not return.
void resume_interrupted_call(ucontext_t& context, const BlockedCall& seen);

/// Tells the handler that the libc call made directly from this frame is retried by its caller. It has no destructor,
/// since a cancelled thread unwinds past it.
class GuardedCall {
 public:
  void begin() { state_ = {address_of(this), false}; }
  /// Whether a pause, and no signal of the host's, interrupted the call.
  static bool end() { return std::exchange(state_, {}).interrupted; }

  /// For the handler: if the call at `stack_pointer` is guarded, notes the interruption and returns true.
  static bool interrupt(uintptr_t stack_pointer) {
    constexpr uintptr_t kDeepestWrapper = 512;
    return state_.interrupted = state_.frame - stack_pointer < kDeepestWrapper;
  }

 private:
  struct State {
    uintptr_t frame;
    bool interrupted;
  };
  static inline constinit thread_local State state_{};
};

/// A system call for the host, made so that the handler can tell its number.
extern "C" long stanch_traceable_syscall(long number, long a, long b, long c, long d, long e, long f);

}  // namespace stanch
