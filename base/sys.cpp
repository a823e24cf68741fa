#include "base/sys.h"

#include <array>
#include <atomic>

#include "base/child_reset.h"
#include "base/thread_block.h"

namespace stanch::sys {
namespace {

constinit std::array<std::atomic<bool>, 512> forbidden{};
constinit std::atomic<long (*)(long, ...)> libc_syscall{nullptr};
constinit thread_local bool is_trapped = false;

void reset_trap_in_child() { is_trapped = false; }
STANCH_RESET_IN_CHILD constexpr ChildReset kResetTrap{reset_trap_in_child};

}  // namespace

void note_trap(bool is_set, long (*through)(long, ...)) {
  if (is_set) libc_syscall = through;
  is_trapped = is_set;
}

bool must_call_through_libc() {
  return libc_syscall.load() != nullptr && ThreadBlock::current() == nullptr && is_trapped;
}

[[gnu::noinline]] long raw(long number, long a, long b, long c, long d, long e, long f) {
  if (must_call_through_libc()) [[unlikely]] {
    const int saved = errno;
    const long value = libc_syscall.load()(number, a, b, c, d, e, f);
    const long result = value == -1 ? -errno : value;
    errno = saved;
    return result;
  }
  register long r10 asm("r10") = d;
  register long r8 asm("r8") = e;
  register long r9 asm("r9") = f;
  asm volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9) : "rcx", "r11", "memory");
  return number;
}

Result call_unrefused(long number, const Arguments& arguments) {
  if (const ThreadBlock* ours = ThreadBlock::current(); ours != nullptr && ours->call != nullptr)
    return {ours->call(number, arguments)};
  const auto [a, b, c, d, e, f] = arguments;
  return {raw(number, a, b, c, d, e, f)};
}

void forbid(long number) { forbidden[number].store(true, std::memory_order_relaxed); }

bool is_forbidden(long number) { return forbidden[number].load(std::memory_order_relaxed); }

int refusal(long number, const Arguments& arguments) {
  if (is_forbidden(number)) return EPERM;
  return injected_error != nullptr ? injected_error(number, arguments) : 0;
}

}  // namespace stanch::sys
