#include "uffd/pause/tracee.h"

#include <sys/ptrace.h>
#include <sys/uio.h>

#include "base/kernel/proc.h"
#include "base/signals.h"

namespace stanch {
namespace {

constinit std::atomic<bool> handles_on_other_stacks{true};

template <class Set>
bool exchange_set(int request, int thread, int name, Set& set) {
  iovec area{&set, sizeof set};
  return sys::raw(SYS_ptrace, request, thread, name, sys::word(&area)) == 0;
}

bool write_registers(int thread, cpu::StoppedRegisters registers) {
  return exchange_set(PTRACE_SETREGSET, thread, NT_PRSTATUS, registers);
}

}  // namespace

std::optional<Tracee> Tracee::read(int process, int thread) {
  Tracee tracee;
  tracee.process_ = process;
  tracee.id_ = thread;
  return exchange_set(PTRACE_GETREGSET, thread, NT_PRSTATUS, tracee.registers_) ? std::optional(tracee) : std::nullopt;
}

uintptr_t Tracee::thread_pointer() const {
  uintptr_t pointer = registers_.thread_pointer();
  if (Registers::kThreadPointerSet != 0) exchange_set(PTRACE_GETREGSET, id_, Registers::kThreadPointerSet, pointer);
  return pointer;
}

void Tracee::save_registers(Vector<uintptr_t>& words) const {
  std::array<uintptr_t, Registers::kVectorWords> vectors{};
  for (const int name : Registers::kVectorSets) {
    if (exchange_set(PTRACE_GETREGSET, id_, name, vectors)) break;
  }
  words.append(std::bit_cast<std::array<uintptr_t, sizeof registers_ / sizeof(uintptr_t)>>(registers_));
  words.append(vectors);
}

uint64_t Tracee::signals_in_status(std::string_view label) const {
  return proc::number(Text<64>("/proc/", process_, "/task/", id_, "/status").c_str(), label, 16).value_or(kEverySignal);
}

uint64_t Tracee::handled_signals() const { return signals_in_status("SigCgt:"); }

/// The kernel still has it, and /proc shows it for as long as the thread is said to be in a call.
std::optional<uint64_t> Tracee::recover_first_argument(long number) const {
  int before = -1;
  auto during = static_cast<int>(number);
  if (!exchange_set(PTRACE_GETREGSET, id_, Registers::kCallNumberSet, before) ||
      !exchange_set(PTRACE_SETREGSET, id_, Registers::kCallNumberSet, during))
    return std::nullopt;
  const std::optional<BlockedCall> shown = RollCall::call_of(process_, id_);
  exchange_set(PTRACE_SETREGSET, id_, Registers::kCallNumberSet, before);
  return shown && shown->number == number ? std::optional(shown->arguments[0]) : std::nullopt;
}

/// The handler's frame would still be below the stack pointer, unless it ran on another stack.
bool Tracee::may_have_left_a_handler() const {
  constexpr size_t kLargestFrame = 80 * kKiB;
  if (handles_on_other_stacks) return true;
  const uintptr_t top = round_down(stack_pointer(), sizeof(uint64_t));
  uintptr_t bottom = top;
  while (top - bottom < kLargestFrame && sys::is_readable(bottom - sizeof(uint64_t)))
    bottom = round_down(bottom - 1, kPageSize);
  const auto* end = reinterpret_cast<const uint64_t*>(top);
  const std::array saved = registers_.as_in_signal_frame();
  return std::search(reinterpret_cast<const uint64_t*>(bottom), end, saved.begin(), saved.end()) != end;
}

void Tracee::look_at_handlers() {
  if (Registers::kShowsWholeCall) return;
  // The signals that dump core, which have a handler of ours, and two that libc uses. None is likely amid a call.
  constexpr std::array kLeftOut{SIGSEGV, SIGBUS,  SIGILL,  SIGFPE,  SIGTRAP, SIGABRT,
                                SIGSYS,  SIGQUIT, SIGXCPU, SIGXFSZ, 32,      33};
  bool found = false;
  for (int signal = 1; signal < NSIG && !found; ++signal) {
    const SignalAction action = SignalAction::of(signal);
    found = address_of(reinterpret_cast<void*>(action.handler)) > 1 && (action.flags & SA_ONSTACK) != 0 &&
            std::ranges::count(kLeftOut, signal) == 0;
  }
  handles_on_other_stacks = found;
}

std::optional<BlockedCall> Tracee::interrupted_call(const RollCall::Entry& entry) const {
  BlockedCall call{registers_.number(), registers_.arguments()};
  const bool may_be_affected = result() == -EINTR ? call.can_be_repeated() : result() > 0 && call.can_be_continued();
  uint64_t code = 0;
  if (!may_be_affected ||
      sys::raw(SYS_ptrace, PTRACE_PEEKTEXT, id_, sys::word(registers_.call_address()), sys::word(&code)) != 0 ||
      !Registers::is_call(code))
    return std::nullopt;
  if (Registers::kShowsWholeCall) return call;

  const std::optional<uint64_t> first = recover_first_argument(call.number);
  if (!first) return std::nullopt;
  call.arguments[0] = *first;
  // A thread that has just returned from a signal handler to such a call looks the same, and its argument is then junk.

  const bool is_sure =
      (entry.call.number == call.number && entry.call.arguments[0] == *first) ||
      (call.is_epoll_wait() && RollCall::file_of(process_, id_, *first).view().starts_with("anon_inode:[eventpoll")) ||
      !may_have_left_a_handler();
  return is_sure ? std::optional(call) : std::nullopt;
}

void Tracee::give_result(long result) const {
  Registers registers = registers_;
  registers.set_result(result);
  write_registers(id_, registers);
}

bool Tracee::make_call(const BlockedCall& call) const {
  Registers registers = registers_;
  registers.call_again(call.number, call.arguments);
  return write_registers(id_, registers);
}

void Tracee::repeat_unless_handled(const BlockedCall& call) const {
  if (Registers::kShowsWholeCall) {
    constexpr long kRestartUnlessHandled = -514;  // The kernel's own result for that.
    Registers registers = registers_;
    registers.set_arguments(call.arguments);
    registers.set_result(kRestartUnlessHandled);
    return void(write_registers(id_, registers));
  }
  const SignalSet pending = signals_in_status("SigPnd:") | signals_in_status("ShdPnd:");
  if (pending != 0 && (pending & handled_signals() & ~signals_in_status("SigBlk:")) != 0) return;
  // A call such as epoll_pwait has a mask of its own in place. This puts the thread's mask back, so that a signal which
  // comes now waits for the call. One that the thread does not block is handled as if it had come just before the call.
  SignalSet mask = 0;
  if (sys::raw(SYS_ptrace, PTRACE_GETSIGMASK, id_, sizeof mask, sys::word(&mask)) == 0 && make_call(call))
    sys::raw(SYS_ptrace, PTRACE_SETSIGMASK, id_, sizeof mask, sys::word(&mask));
}

}  // namespace stanch
