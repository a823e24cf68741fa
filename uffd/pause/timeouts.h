// Making a wait again after a stop has failed it with EINTR, so that it still ends on time.
//
// The kernel keeps no deadline for epoll_wait, sigtimedwait or semtimedop. So their wrappers note when each began, and
// the tracer makes the call again with the time that is left.
#pragma once

#include <atomic>

#include "base/clock.h"
#include "uffd/pause/roll_call.h"
#include "uffd/pause/tracee.h"

namespace stanch::timeouts {

/// For a wrapper, around such a call. It is safe in a signal handler. The tracer may change the register that holds the
/// timeout, so the code that makes the call must not use it afterwards.
class TimedWait {
 public:
  explicit TimedWait(bool has_timeout);
  TimedWait(const TimedWait&) = delete;
  TimedWait& operator=(const TimedWait&) = delete;
  ~TimedWait() {
    if (note_ != nullptr) note_->store(0, std::memory_order_relaxed);
  }

 private:
  std::atomic<uint64_t>* note_ = nullptr;
};

/// Whether the thread is inside a TimedWait.
bool is_noted(int thread);

/// Call before the host sets a socket's option. A socket's timeout starts afresh at a stop, so from then on a thread
/// that waits on any socket may notice one.
void note_socket_option(int level, int name);
bool may_be_on_sockets();

/// For the tracer, as it lets a thread go.
void resume_wait(const RollCall::Entry& thread, const Tracee& tracee, BlockedCall call);
/// A timeout that starts afresh at every stop would never fire, so stops that can wait should do so until this time.
Time rest_until();

}  // namespace stanch::timeouts
