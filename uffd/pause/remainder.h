// Finishing a transfer that a stop has cut short. For the tracer.
//
// A blocking write, or a read that waits for a number of bytes, returns early if its thread is stopped after the first
// byte. So the tracer stays attached to that thread, has it make the calls that move the rest, and then gives it the
// whole count. No code runs in the thread. A signal that the program handles ends the transfer, as it always would.
#pragma once

#include <poll.h>
#include <sys/socket.h>
#include <termios.h>

#include "uffd/pause/tracee.h"

namespace stanch {

class Remainder {
 public:
  /// For a stopped thread that has just made `call`. True if its call may have been cut short. The thread is then
  /// running again, and each of its stops is for go_on().
  bool begin(int process, const Tracee& tracee, const BlockedCall& call);
  /// `status` is wait's. Returns false once the thread has its result and is detached, or has gone.
  bool go_on(int status, bool gives_up);

  [[nodiscard]] int thread() const { return thread_; }

 private:
  enum class Step : uint8_t { kAskLeastBytes, kAskSocketType, kAskTerminal, kAwaitByte, kTransfer };

  [[nodiscard]] bool choose_first_step();
  /// Takes in the result of a step. False if the transfer is over.
  bool note_result(long result);
  /// Sets the thread up to make the step's call.
  bool start_step();
  [[nodiscard]] BlockedCall next_transfer();
  /// The part of the call's buffers that comes `offset` bytes in. Its length is 0 past their end.
  [[nodiscard]] iovec piece_at(size_t offset) const;
  [[nodiscard]] size_t asked_bytes() const;

  int process_ = 0;
  int thread_ = 0;
  Tracee tracee_;
  BlockedCall call_;
  Step step_{};
  bool is_in_call_ = false;
  size_t done_ = 0;
  size_t wanted_ = 0;

  // The thread shares our memory, so its calls can use these.
  int option_ = 0;
  socklen_t option_size_ = 0;
  termios terminal_{};
  pollfd readable_{};
  timespec patience_{};
  iovec piece_{};
  msghdr message_{};
};

}  // namespace stanch
