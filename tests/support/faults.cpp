// Linked into libstanch-faulty.so only. STANCH_FAULTS is a list, separated by commas, of:
//   old-kernel      refuse UFFDIO_MOVE, as Linux before 6.8 does
//   odd-discards    fail every second MADV_DONTNEED
//   NAME:ERRNO      always fail that system call
//   once-shared     let the NAME:ERRNO items wait until a span is shared
//   once-told       let them wait until the main thread has named itself "fail"
//   random:N        fail one in N of every call that the runtime makes
#include <atomic>
#include <cstdlib>

#include "base/counters.h"
#include "base/kernel/proc.h"
#include "base/kernel/seccomp.h"
#include "base/kernel/userfaultfd.h"
#include "base/random.h"
#include "base/text.h"

namespace stanch::sys {
namespace {

constinit bool old_kernel = false;
constinit bool odd_discards = false;
constinit std::atomic<bool> waits_for_sharing{false};
constinit std::atomic<bool> waits_for_name{false};
constinit std::atomic<uint64_t> discards{0};
constinit uint64_t one_in = 0;
constinit std::array<int, 512> always{};
constinit std::atomic<uint64_t> calls{0};

[[gnu::constructor(101)]] void read_faults() {
  const char* specification = getenv("STANCH_FAULTS");
  for (std::string_view rest = specification != nullptr ? specification : ""; !rest.empty();) {
    std::string_view item = take_until(rest, ',');
    const std::string_view name = take_until(item, ':');
    const uint64_t number = leading_number(item).value_or(0);
    old_kernel = old_kernel || name == "old-kernel";
    odd_discards = odd_discards || name == "odd-discards";
    if (name == "once-shared") waits_for_sharing = true;
    if (name == "once-told") waits_for_name = true;
    if (name == "random") one_in = number;
    for (const seccomp::UsedCall& call : seccomp::used_calls()) {
      if (call.name == name) always[call.number] = static_cast<int>(number);
    }
  }
}

}  // namespace

int injected_error(long number, const Arguments& arguments) {
  const bool is_handshake = number == SYS_ioctl && arguments[1] == word(UFFDIO_API);
  if (old_kernel && is_handshake && (reinterpret_cast<uffdio_api*>(arguments[2])->features & UFFD_FEATURE_MOVE) != 0) {
    return EINVAL;
  }
  if (odd_discards && number == SYS_madvise && arguments[2] == MADV_DONTNEED && ++discards % 2 == 0) return EAGAIN;
  if (counter(Counter::kSharedBytes) != 0) waits_for_sharing = false;
  if (always[number] != 0 && waits_for_name)
    proc::for_each_line("/proc/self/comm", [](std::string_view name) { waits_for_name = name != "fail"; });
  if (always[number] != 0 && !waits_for_sharing && !waits_for_name) return always[number];
  const uint64_t roll = scramble(++calls);
  if (one_in == 0 || roll % one_in != 0) return 0;
  // One failed write-back ends all sharing, which would leave a soak with none to test.
  if (number == SYS_sync_file_range && roll / one_in % 1000 != 0) return 0;
  constexpr std::array kErrors{ENOMEM, EAGAIN, EINTR, EIO, ENOSPC, EPERM};
  return kErrors[(roll >> 32) % kErrors.size()];
}

}  // namespace stanch::sys
