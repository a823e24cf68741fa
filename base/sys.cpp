#include "base/sys.h"

#include <array>
#include <atomic>

#include "base/child_reset.h"
#include "base/thread_block.h"

namespace stanch::sys {
namespace {

constinit std::array<std::atomic<bool>, 512> forbidden{};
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

long call_through_libc(long number, const Arguments& arguments) {
  const auto [a, b, c, d, e, f] = arguments;
  const int saved = errno;
  const long value = libc_syscall.load()(number, a, b, c, d, e, f);
  const long result = value == -1 ? -errno : value;
  errno = saved;
  return result;
}

void forbid(long number) { forbidden[number].store(true, std::memory_order_relaxed); }

bool is_forbidden(long number) { return forbidden[number].load(std::memory_order_relaxed); }

int refusal(long number, const Arguments& arguments) {
  if (is_forbidden(number)) return EPERM;
  return injected_error != nullptr ? injected_error(number, arguments) : 0;
}

}  // namespace stanch::sys
