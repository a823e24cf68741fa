#include "uffd/pause/blocked_call.h"

#include <sys/socket.h>
#include <sys/syscall.h>

#include <algorithm>

namespace stanch {
namespace {

constexpr auto kResuming =
    std::to_array<long>({SYS_futex, SYS_nanosleep, SYS_clock_nanosleep, SYS_restart_syscall, SYS_poll, SYS_ppoll,
                         SYS_select, SYS_pselect6, SYS_pause, SYS_rt_sigsuspend, SYS_wait4, SYS_waitid, SYS_msgrcv});

// The transfers fail only on a socket that has a timeout.
constexpr auto kRepeatable = std::to_array<long>(
    {SYS_epoll_wait,   SYS_epoll_pwait,    SYS_epoll_pwait2, SYS_rt_sigtimedwait, SYS_semop,   SYS_semtimedop,
     SYS_io_getevents, SYS_io_uring_enter, SYS_read,         SYS_readv,           SYS_write,   SYS_writev,
     SYS_recvfrom,     SYS_recvmsg,        SYS_recvmmsg,     SYS_sendto,          SYS_sendmsg, SYS_sendmmsg,
     SYS_sendfile,     SYS_accept,         SYS_accept4,      SYS_connect});

}  // namespace

bool BlockedCall::resumes_by_itself() const { return std::ranges::find(kResuming, number) != kResuming.end(); }

bool BlockedCall::is_read() const { return number == SYS_read || number == SYS_readv; }

bool BlockedCall::may_be_cut_short() const {
  constexpr std::array<long, 9> kTransfers{SYS_write,    SYS_writev,   SYS_pwritev2, SYS_sendto,  SYS_sendmsg,
                                           SYS_sendmmsg, SYS_sendfile, SYS_splice,   SYS_recvmmsg};
  const uint64_t flags = number == SYS_recvfrom ? arguments[3] : number == SYS_recvmsg ? arguments[2] : 0;
  return (flags & MSG_WAITALL) != 0 || std::ranges::find(kTransfers, number) != kTransfers.end();
}

bool BlockedCall::can_be_repeated() const { return std::ranges::find(kRepeatable, number) != kRepeatable.end(); }

bool BlockedCall::is_endless() const {
  switch (number) {
    case SYS_epoll_wait:
    case SYS_epoll_pwait:
      return static_cast<int>(arguments[3]) < 0;
    case SYS_epoll_pwait2:
    case SYS_semtimedop:
      return arguments[3] == 0;
    case SYS_rt_sigtimedwait:
      return arguments[2] == 0;
    default:
      return number == SYS_semop;
  }
}

std::optional<Duration> BlockedCall::timeout() const {
  if ((number != SYS_epoll_wait && number != SYS_epoll_pwait) || is_endless()) return std::nullopt;
  return 1ms * static_cast<int>(arguments[3]);
}

}  // namespace stanch
