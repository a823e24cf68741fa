#include "uffd/pause/blocked_call.h"

#include <linux/io_uring.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include <algorithm>
#include <cerrno>

#include "cpu/basics.h"

namespace stanch {
namespace {

constexpr auto kResuming =
    std::to_array<long>({SYS_futex, SYS_nanosleep, SYS_clock_nanosleep, SYS_restart_syscall, cpu::kPollCall, SYS_ppoll,
                         cpu::kSelectCall, SYS_pselect6, cpu::kPauseCall, SYS_rt_sigsuspend, SYS_wait4, SYS_waitid,
                         SYS_msgrcv, SYS_futex_waitv, SYS_mq_timedreceive});

// The transfers fail only on a socket that has a timeout. An ioctl does as it waits for a terminal to drain.
constexpr auto kRepeatable = std::to_array<long>(
    {cpu::kEpollWaitCall, SYS_epoll_pwait,    SYS_epoll_pwait2, SYS_rt_sigtimedwait, SYS_semop,   SYS_semtimedop,
     SYS_io_getevents,    SYS_io_uring_enter, SYS_read,         SYS_readv,           SYS_write,   SYS_writev,
     SYS_recvfrom,        SYS_recvmsg,        SYS_recvmmsg,     SYS_sendto,          SYS_sendmsg, SYS_sendmmsg,
     SYS_sendfile,        SYS_accept,         SYS_accept4,      SYS_connect,         SYS_ioctl,   SYS_io_pgetevents});

}  // namespace

bool BlockedCall::is_epoll_wait() const {
  return number == cpu::kEpollWaitCall || number == SYS_epoll_pwait || number == SYS_epoll_pwait2;
}

uint64_t BlockedCall::socket_flags() const {
  if (number == SYS_recvfrom || number == SYS_sendto) return arguments[3];
  return number == SYS_recvmsg || number == SYS_sendmsg ? arguments[2] : 0;
}

bool BlockedCall::resumes_by_itself() const { return std::ranges::find(kResuming, number) != kResuming.end(); }

bool BlockedCall::is_read() const { return number == SYS_read || number == SYS_readv; }

bool BlockedCall::waits_for_socket() const {
  const bool receives = (number == SYS_recvfrom || number == SYS_recvmsg) && (socket_flags() & MSG_WAITALL) == 0;
  return receives || number == SYS_accept || number == SYS_accept4;
}

bool BlockedCall::may_be_cut_short() const {
  constexpr std::array<long, 9> kTransfers{SYS_write,    SYS_writev,   SYS_pwritev2, SYS_sendto,  SYS_sendmsg,
                                           SYS_sendmmsg, SYS_sendfile, SYS_splice,   SYS_recvmmsg};
  return (socket_flags() & MSG_WAITALL) != 0 || std::ranges::find(kTransfers, number) != kTransfers.end();
}

bool BlockedCall::can_be_continued() const {
  constexpr std::array kOthers{SYS_recvfrom, SYS_recvmsg,  SYS_write,     SYS_writev,          SYS_sendto,
                               SYS_sendmsg,  SYS_sendfile, SYS_getrandom, SYS_copy_file_range, SYS_pread64};
  return is_read() || std::ranges::count(kOthers, number) != 0;
}

bool BlockedCall::can_be_repeated() const { return std::ranges::find(kRepeatable, number) != kRepeatable.end(); }

bool BlockedCall::is_endless() const {
  switch (number) {
    case cpu::kEpollWaitCall:
    case SYS_epoll_pwait:
      return static_cast<int>(arguments[3]) < 0;
    case SYS_epoll_pwait2:
    case SYS_semtimedop:
      return arguments[3] == 0;
    case SYS_rt_sigtimedwait:
      return arguments[2] == 0;
    case SYS_io_uring_enter:  // A call that has submitted something returns that count instead of failing.
      return static_cast<unsigned>(arguments[1]) == 0 && (arguments[3] & IORING_ENTER_EXT_ARG) == 0;
    default:
      return number == SYS_semop;
  }
}

std::optional<BlockedCall::Timeout> BlockedCall::timeout() const {
  if (is_endless()) return std::nullopt;
  switch (number) {
    case cpu::kEpollWaitCall:
    case SYS_epoll_pwait:
      return Timeout{3, true, 0};
    case SYS_epoll_pwait2:
      return Timeout{3, false, 0};
    case SYS_semtimedop:
      return Timeout{3, false, -EAGAIN};
    case SYS_rt_sigtimedwait:
      return Timeout{2, false, -EAGAIN};
    default:
      return std::nullopt;
  }
}

}  // namespace stanch
