// A thread that the tracer holds stopped, and the system call that the stop has ended.
#pragma once

#include "base/vector.h"
#include "cpu/stopped.h"
#include "uffd/pause/blocked_call.h"
#include "uffd/pause/roll_call.h"

namespace stanch {

class Tracee {
 public:
  /// For a thread of the process, before a pause. The tracer cannot ask about its signal handlers.
  static void look_at_handlers();
  /// Nothing if the thread is not stopped.
  static std::optional<Tracee> read(int process, int thread);

  [[nodiscard]] int id() const { return id_; }
  [[nodiscard]] long result() const { return registers_.result(); }
  [[nodiscard]] uintptr_t stack_pointer() const { return registers_.stack_pointer(); }
  [[nodiscard]] uintptr_t thread_pointer() const;
  /// Adds every register that could hold a pointer.
  void save_registers(Vector<uintptr_t>& words) const;

  /// The call that it has just made, if the stop may have made that fail or return early, and if it is known for sure.
  [[nodiscard]] std::optional<BlockedCall> interrupted_call(const RollCall::Entry& entry) const;

  // Each of these sets what the thread does when it goes on.

  void give_result(long result) const;
  /// `call` is made in place of the one that it has just made.
  [[nodiscard]] bool make_call(const BlockedCall& call) const;
  /// The same, unless the program handles a signal first. Then its call fails with EINTR, as it would have.
  void repeat_unless_handled(const BlockedCall& call) const;

  [[nodiscard]] uint64_t handled_signals() const;

 private:
  using Registers = cpu::StoppedRegisters;

  [[nodiscard]] uint64_t signals_in_status(std::string_view label) const;
  [[nodiscard]] std::optional<uint64_t> recover_first_argument(long number) const;
  [[nodiscard]] bool may_have_left_a_handler() const;

  int process_ = 0;
  int id_ = 0;
  Registers registers_{};
};

}  // namespace stanch
