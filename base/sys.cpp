#include "base/sys.h"

#include <linux/futex.h>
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
  return cpu::system_call(number, a, b, c, d, e, f);
}

Result call_unrefused(long number, const Arguments& arguments) {
  if (const ThreadBlock* ours = ThreadBlock::current(); ours != nullptr && ours->call != nullptr)
    return {ours->call(number, arguments)};
  const auto [a, b, c, d, e, f] = arguments;
  return {raw(number, a, b, c, d, e, f)};
}

Result advise(PageRange range, int advice) {
  const Result result = call(SYS_madvise, range.begin, range.size, advice);
  const bool populates = advice == MADV_POPULATE_READ || advice == MADV_POPULATE_WRITE;
  if (result.error() != EINVAL || !populates || raw(SYS_madvise, 0, 0, advice) == 0) return result;
  // The kernel does the touching, so a page that cannot be had gives an error and no signal. It writes by adding 0.
  for (size_t index = 0; index < range.pages(); ++index) {
    const long page = word(range.page(index));
    const bool is_there = is_readable(address_of(range.page(index))) &&
                          (advice == MADV_POPULATE_READ || raw(SYS_futex, page, FUTEX_WAKE_OP_PRIVATE, 0, 0, page,
                                                               FUTEX_OP(FUTEX_OP_ADD, 0, 0, 0)) >= 0);
    if (!is_there) return Result::failure(EFAULT);
  }
  return {};
}

void forbid(long number) { forbidden[number].store(true, std::memory_order_relaxed); }

bool is_forbidden(long number) { return forbidden[number].load(std::memory_order_relaxed); }

int refusal(long number, const Arguments& arguments) {
  if (is_forbidden(number)) return EPERM;
  return injected_error != nullptr ? injected_error(number, arguments) : 0;
}

}  // namespace stanch::sys
