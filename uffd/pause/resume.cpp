#include "uffd/pause/resume.h"

#include "base/futex.h"
#include "base/kernel/proc.h"

// In resume_x86_64.S.
extern "C" {
[[noreturn]] void stanch_leave_handler(ucontext_t* context);
extern const char stanch_leave_handler_jump[];
extern const char stanch_traceable_syscall_return[];

/// The context that stanch_leave_handler is restoring on this thread.
constinit thread_local ucontext_t* stanch_context_being_restored = nullptr;
}

namespace stanch {
namespace {

constexpr greg_t kSyscallLength = 2;
constexpr std::array kArgumentRegisters{REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9};

enum class Remedy : uint8_t { kNone, kContinue, kRepeat };

uintptr_t value_of(const ucontext_t& context, int name) {
  return static_cast<uintptr_t>(context.uc_mcontext.gregs[name]);
}

bool is_syscall_instruction(uintptr_t address) {
  return sys::is_readable(address) && *reinterpret_cast<const uint16_t*>(address) == 0x050f;
}

/// Reads the number from the code before the instruction: "mov $N, %eax" or "xor %eax, %eax", then at most two loads of
/// an argument from the stack. That is what compilers make of libc's wrappers.
std::optional<long> decode_number(uintptr_t instruction) {
  if (!sys::is_readable(instruction - 16)) return std::nullopt;
  const auto* end = reinterpret_cast<const unsigned char*>(instruction);
  for (int loads = 0; loads <= 2; ++loads) {
    if (end[-5] == 0xb8 && end[-6] != 0x41 && end[-2] == 0 && end[-1] == 0) return end[-4] | end[-3] << 8;
    if (end[-2] == 0x31 && end[-1] == 0xc0 && end[-3] != 0x45) return SYS_read;
    const bool loads_from_stack = end[-4] == 0x8b && (end[-3] & 0xc7) == 0x44 && end[-3] != 0x44 && end[-2] == 0x24;
    if (!loads_from_stack) break;
    end -= (end[-5] & 0xf0) == 0x40 ? 5 : 4;
  }
  return std::nullopt;
}

std::optional<long> interrupted_number(const ucontext_t& context, const BlockedCall& seen) {
  const uintptr_t return_address = value_of(context, REG_RIP);
  if (return_address == address_of(stanch_traceable_syscall_return)) return context.uc_mcontext.gregs[REG_RBX];
  const bool same_call =
      seen.return_address == return_address && seen.stack_pointer == value_of(context, REG_RSP) &&
      std::ranges::equal(seen.arguments, kArgumentRegisters, {}, {}, [&](int name) { return value_of(context, name); });
  return same_call ? seen.number : decode_number(return_address - kSyscallLength);
}

Remedy remedy_for(long number, const ucontext_t& context) {
  const auto repeat_if = [](bool condition) { return condition ? Remedy::kRepeat : Remedy::kNone; };
  switch (number) {
    case SYS_clock_nanosleep:
      return (value_of(context, REG_RSI) & TIMER_ABSTIME) != 0 ? Remedy::kRepeat : Remedy::kContinue;
    case SYS_nanosleep:
    case SYS_poll:
    case SYS_futex:
    case SYS_restart_syscall:
      return Remedy::kContinue;
    case SYS_select:  // The kernel has written the time left over these calls' timeouts.
    case SYS_pselect6:
    case SYS_ppoll:
    case SYS_pause:
    case SYS_rt_sigsuspend:
    case SYS_msgrcv:
    case SYS_msgsnd:
    case SYS_semop:
    case SYS_read:  // These fail only on a socket with a timeout, which then starts afresh.
    case SYS_readv:
    case SYS_write:
    case SYS_writev:
    case SYS_recvfrom:
    case SYS_recvmsg:
    case SYS_recvmmsg:
    case SYS_sendto:
    case SYS_sendmsg:
    case SYS_sendmmsg:
    case SYS_sendfile:
    case SYS_accept:
    case SYS_accept4:
    case SYS_connect:
      return Remedy::kRepeat;
    case SYS_epoll_wait:  // With a timeout, repeating these at every pause could put it off for ever.
    case SYS_epoll_pwait:
      return repeat_if(static_cast<int>(value_of(context, REG_R10)) < 0);
    case SYS_epoll_pwait2:
    case SYS_semtimedop:
      return repeat_if(value_of(context, REG_R10) == 0);
    case SYS_rt_sigtimedwait:
      return repeat_if(value_of(context, REG_RDX) == 0);
    default:
      return Remedy::kNone;
  }
}

/// Whether a handler of the host's will run as soon as ours returns. Then the interruption is the host's to see.
bool host_signal_is_due(const ucontext_t& context) {
  SignalSet pending = 0;
  sys::call(SYS_rt_sigpending, &pending, sizeof pending);
  pending &= ~context.uc_sigmask.__val[0];
  for (int signal = 1; pending != 0; ++signal, pending >>= 1) {
    if ((pending & 1) != 0 && signal != 32 && signal != 33 && SignalAction::of(signal).has_handler()) return true;
  }
  return false;
}

/// Linux gives a signal for the process to the main thread if it can, and programs lean on that. One that came during
/// the pause found every thread blocking it, so the others hold back for a moment.
void let_main_thread_go_first(const ucontext_t& context) {
  if (sys::thread_id() == sys::process_id()) return;
  FutexWord never{0};  // A sleep would discard the deadline that the kernel saved.
  for (int tries = 0; tries < 10 && host_signal_is_due(context); ++tries) wait_while_equal(never, 0, 50us);
}

/// sigreturn discards the deadline that the kernel saved, so the way to restart_syscall goes around it. That skips the
/// rest of its work too, which matters to a shadow stack and to a signal stack that disarms itself.
bool can_leave_without_sigreturn(const ucontext_t& context) {
  constexpr unsigned kAutoDisarm = 1U << 31;
  uintptr_t shadow_stack = 0;
  asm(".byte 0xf3, 0x48, 0x0f, 0x1e, 0xc8" : "+a"(shadow_stack));  // rdsspq, which does nothing without one.
  return shadow_stack == 0 && (static_cast<unsigned>(context.uc_stack.ss_flags) & kAutoDisarm) == 0 &&
         !sys::is_forbidden(SYS_restart_syscall);
}

[[noreturn]] void restart_at(ucontext_t& context, uintptr_t instruction) {
  context.uc_mcontext.gregs[REG_RIP] = static_cast<greg_t>(instruction);
  context.uc_mcontext.gregs[REG_RAX] = SYS_restart_syscall;
  stanch_context_being_restored = &context;
  stanch_leave_handler(&context);
}

/// A second pause can catch a thread on its way from the first to restart_syscall. It must not sigreturn either.
void continue_an_unfinished_restart(ucontext_t& context) {
  const uintptr_t at = value_of(context, REG_RIP);
  const auto start = reinterpret_cast<uintptr_t>(&stanch_leave_handler);
  const uintptr_t last = address_of(stanch_leave_handler_jump);
  if (at >= start && at < last) stanch_leave_handler(stanch_context_being_restored);
  if (at == last) restart_at(context, value_of(context, REG_RCX));
  if (value_of(context, REG_RAX) == SYS_restart_syscall && is_syscall_instruction(at) &&
      can_leave_without_sigreturn(context)) {
    restart_at(context, at);
  }
}

}  // namespace

BlockedCall BlockedCall::of_thread(int id) {
  BlockedCall call;
  // "NUMBER ARG1 ... ARG6 SP PC", all but the first in hexadecimal.
  proc::for_each_line(Text<64>("/proc/self/task/", id, "/syscall").c_str(), [&](std::string_view line) {
    const std::optional<uint64_t> number = leading_number(take_until(line, ' '));
    if (!number) return;
    const auto next = [&] {
      take_until(line, 'x');
      return take_number(line, 16).value_or(0);
    };
    call.number = static_cast<long>(*number);
    std::ranges::generate(call.arguments, next);
    call.stack_pointer = next();
    call.return_address = next();
  });
  return call;
}

void resume_interrupted_call(ucontext_t& context, const BlockedCall& seen) {
  let_main_thread_go_first(context);
  continue_an_unfinished_restart(context);

  // The syscall instruction leaves its return address in rcx.
  const uintptr_t instruction = value_of(context, REG_RIP) - kSyscallLength;
  if (value_of(context, REG_RCX) != value_of(context, REG_RIP) || !is_syscall_instruction(instruction)) return;
  if (host_signal_is_due(context) || GuardedCall::interrupt(value_of(context, REG_RSP))) return;
  if (context.uc_mcontext.gregs[REG_RAX] != -EINTR) return;

  const std::optional<long> number = interrupted_number(context, seen);
  const Remedy remedy = number ? remedy_for(*number, context) : Remedy::kNone;
  if (remedy == Remedy::kContinue && can_leave_without_sigreturn(context)) restart_at(context, instruction);
  if (remedy == Remedy::kRepeat) {
    context.uc_mcontext.gregs[REG_RIP] = static_cast<greg_t>(instruction);
    context.uc_mcontext.gregs[REG_RAX] = *number;
  }
}

}  // namespace stanch
