#include "runtime/host/syscall.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <linux/sched.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/shm.h>

#include "base/kernel/clone.h"
#include "base/owned.h"
#include "policies/heap/sharing.h"
#include "policies/proof/kernel_roots.h"
#include "runtime/host/anonymous.h"
#include "runtime/host/mappings.h"
#include "runtime/host/precautions.h"
#include "runtime/loader/next.h"
#include "runtime/process/process.h"
#include "uffd/pause/blocked_call.h"
#include "uffd/pause/timeouts.h"
#include "uffd/pause/tracer.h"
#include "uffd/survey.h"

namespace stanch {
namespace {

// From Linux 6.7.
constexpr long kFutexWaitCall = 455;
constexpr long kFutexRequeueCall = 456;

struct Call {
  long number;
  std::array<long, 6> arguments;

  [[nodiscard]] void* pointer(size_t index) const { return reinterpret_cast<void*>(arguments[index]); }
  [[nodiscard]] size_t size(size_t index) const { return static_cast<size_t>(arguments[index]); }
  [[nodiscard]] int integer(size_t index) const { return static_cast<int>(arguments[index]); }

  [[nodiscard]] long make() const {
    const auto [a, b, c, d, e, f] = arguments;
    return sys::raw(number, a, b, c, d, e, f);
  }
};

long clone_process(const Call& call, unsigned long flags) {
  before_clone(flags);
  if ((flags & CLONE_VM) != 0) return call.make();
  const long result = process::before_fork((flags & CLONE_VFORK) != 0) ? call.make() : -ENOMEM;
  result == 0 ? process::after_fork_in_child() : process::after_fork_in_parent();
  return result;
}

long install_filter(const Call& call, bool strict, const void* filter) {
  const StandDown stand_down;
  if (stand_down && (strict || filter != nullptr))
    before_seccomp(strict ? nullptr : static_cast<const sock_fprog*>(filter));
  return call.make();
}

long lock_all_memory(const Call& call) {
  const bool locking = call.number == SYS_mlockall;
  if (locking) note_all_memory_locked(true);
  const long result = call.make();
  if (locking == (result != 0)) note_all_memory_locked(false);
  return result;
}

long leave_namespaces(const Call& call) {
  const StandDown stand_down;
  const long result = call.make();
  if (result == 0 && (call.size(0) & CLONE_NEWPID) != 0 && process::owns_memory()) next_child_is_init = true;
  return result;
}

long map_over(const Call& call) {
  before_changing_pages(call.pointer(0), call.size(1));
  const sys::Result result{call.make()};
  if (result) after_mapping_over(call.pointer(0), call.size(1));
  return result.value;
}

long attach_over(const Call& call) {
  shmid_ds segment{};
  if (const long error = sys::raw(SYS_shmctl, call.arguments[0], IPC_STAT, sys::word(&segment)); error < 0)
    return error;
  void* start = pointer_at(round_down(call.size(1), kPageSize));
  before_changing_pages(start, segment.shm_segsz);
  const sys::Result result{call.make()};
  if (result) after_mapping_over(start, segment.shm_segsz);
  return result.value;
}

/// Only anonymous memory can be named. The name shows nowhere but in /proc, where a spilled page shows its file anyway,
/// so for such a page the kernel is asked about a scratch one.
long name_pages(Call call) {
  const long result = call.make();
  if (result != -EBADF || !may_map_file(PageRange::covering(call.pointer(2), call.size(3)))) return result;
  const Mapping scratch = Mapping::anonymous(kPageSize);
  call.arguments[2] = sys::word(scratch.page(0));
  call.arguments[3] = kPageSize;
  return scratch ? call.make() : -ENOMEM;
}

long close_descriptors(const Call& call, size_t first, size_t last) {
  const long result = call.make();
  after_closing(static_cast<unsigned>(call.integer(first)), static_cast<unsigned>(call.integer(last)));
  return result;
}

long unmap(const Call& call) {
  if (before_unmapping(call.pointer(0), call.size(1))) return 0;
  const long result = call.make();
  if (result == 0) after_unmapping(call.pointer(0), call.size(1));
  return result;
}

long move_pages(const Call& call) {
  const Remapping remapping{call.pointer(0), call.size(1), call.size(2), call.integer(3), call.pointer(4)};
  const sys::Result result{remapping.prepare() ? call.make() : -ENOMEM};
  if (result) remapping.note_success(result.pointer());
  return result.value;
}

void before_queueing_signal(const Call& call) {
  const auto* info = static_cast<const siginfo_t*>(call.pointer(call.number == SYS_rt_tgsigqueueinfo ? 3 : 2));
  if (info != nullptr && sys::is_readable(address_of(&info->si_value)))
    proof::note_known_to_kernel(info->si_value.sival_ptr);
}

void before_futex(const Call& call) {
  const int operation = call.integer(1) & FUTEX_CMD_MASK;
  if ((call.integer(1) & FUTEX_PRIVATE_FLAG) == 0 && operation != FUTEX_WAKE && operation != FUTEX_WAKE_BITSET) {
    before_shared_futex(call.pointer(0), sizeof(int));
    if (operation == FUTEX_REQUEUE || operation == FUTEX_CMP_REQUEUE) before_shared_futex(call.pointer(4), sizeof(int));
  }
  // For these operations the kernel writes a word without waiting for a userfaultfd.
  if (operation == FUTEX_WAKE_OP || operation == FUTEX_CMP_REQUEUE_PI)
    before_changing_pages(call.pointer(4), sizeof(int));
  if (operation == FUTEX_LOCK_PI || operation == FUTEX_LOCK_PI2 || operation == FUTEX_TRYLOCK_PI) {
    before_changing_pages(call.pointer(0), sizeof(int));
  }
}

/// For the calls that take a list of futexes.
void before_futexes(const Call& call, size_t count) {
  const auto* futexes = static_cast<const futex_waitv*>(call.pointer(0));
  for (size_t index = 0; index < std::min<size_t>(count, FUTEX_WAITV_MAX); ++index) {
    if (!sys::is_readable(address_of(&futexes[index].uaddr)) || !sys::is_readable(address_of(&futexes[index].flags)))
      return;
    if ((futexes[index].flags & FUTEX_PRIVATE_FLAG) == 0)
      before_shared_futex(pointer_at(futexes[index].uaddr), sizeof(int));
  }
}

long set_up_ring(const Call& call) {
  // Set the mark, then close the gate, so that the keeper sees it before it moves another page.
  Survey::note_ring(call.number, 1);
  const long result = (NoPause(), call.make());
  if (result < 0) Survey::note_ring(call.number, -1);
  return result;
}

/// Whether the request to io_uring_register pins memory.
bool registers_memory(const Call& call) {
  constexpr std::array kRequests{0,  15, 16,
                                 22, 32, 34};  // Buffers in three forms, a ring of them, zero-copy, a region.
  return std::ranges::find(kRequests, call.integer(1) & INT32_MAX) != kRequests.end();
}

long register_memory(const Call& call) {
  sharing::bar();
  const long result = call.make();
  // Before Linux 6.5, a buffer is refused if it is parked or in any mapping of a file.
  const auto* buffers = static_cast<const iovec*>(call.pointer(2));
  if ((result != -EOPNOTSUPP && result != -EFAULT) || (call.integer(1) & INT32_MAX) != 0) return result;
  const Time deadline = now() + 1s;
  for (size_t index = 0; index < call.size(3) && sys::is_readable(address_of(&buffers[index].iov_len)); ++index) {
    const PageRange pages = PageRange::covering(buffers[index].iov_base, buffers[index].iov_len);
    // That takes a pause, for which the ring must have been seen to be idle for a while.
    while (!before_needing_anonymous_pages(pages.begin, pages.size) && now() < deadline) sleep_for(50ms);
  }
  return call.make();
}

[[gnu::noinline]] long wait_with_timeout(const Call& call) {
  const BlockedCall wait{call.number, std::bit_cast<std::array<uint64_t, 6>>(call.arguments)};
  return timeouts::TimedWait(!wait.is_endless()), call.make();
}

long trap_calls(const Call& call) {
  const bool was_set = sys::must_call_through_libc();
  sys::note_trap(true, next().syscall);
  const long result = call.make();
  sys::note_trap(result == 0 ? call.size(1) != PR_SYS_DISPATCH_OFF : was_set, next().syscall);
  return result;
}

long dispatch(const Call& call) {
  switch (call.number) {
    case cpu::kForkCall:
      return clone_process(call, 0);
    case SYS_clone:
      return clone_process(call, call.size(0));
    case SYS_clone3:
      if (!sys::is_readable(call.size(0))) break;
      return clone_process(call, *static_cast<const unsigned long*>(call.pointer(0)));
    case SYS_execve:
    case SYS_execveat:
      return Exec(), call.make();
    case SYS_setuid:
    case SYS_setgid:
    case SYS_setreuid:
    case SYS_setregid:
    case SYS_setgroups:
    case SYS_capset:
      return StandDown(StandDown::credentials()), call.make();
    case SYS_unshare:
      return leave_namespaces(call);
    case SYS_setns:
    case SYS_landlock_restrict_self:
      return StandDown(), call.make();
    case SYS_setresuid:
    case SYS_setresgid:
      return StandDown(StandDown::credentials(call.integer(0) != -1 || call.integer(2) != -1)), call.make();
    case SYS_prctl:
      if (call.integer(0) == PR_SET_PTRACER) Tracer::note_allowed_tracer(call.arguments[1]);
      if (call.integer(0) == PR_SET_SYSCALL_USER_DISPATCH) return trap_calls(call);
      if (call.integer(0) == PR_SET_VMA) return name_pages(call);
      if (call.integer(0) != PR_SET_SECCOMP) break;
      return install_filter(call, call.size(1) == SECCOMP_MODE_STRICT, call.pointer(2));
    case SYS_seccomp:
      if (call.integer(0) > SECCOMP_SET_MODE_FILTER) break;
      return install_filter(call, call.integer(0) == SECCOMP_SET_MODE_STRICT && call.integer(1) == 0, call.pointer(2));
    case SYS_mlockall:
    case SYS_munlockall:
      return lock_all_memory(call);
    case SYS_mmap:
      return (call.integer(3) & MAP_FIXED) != 0 ? map_over(call) : call.make();
    case SYS_munmap:
      return unmap(call);
    case SYS_mremap:
      return move_pages(call);
    case SYS_shmat:
      return (call.integer(2) & SHM_REMAP) != 0 ? attach_over(call) : call.make();
    case SYS_mprotect:
    case SYS_pkey_mprotect:
      before_protecting(call.pointer(0), call.size(1), call.integer(2));
      break;
    case SYS_mlock:
    case SYS_mlock2:
    case SYS_mbind:
    case SYS_remap_file_pages:
      before_changing_pages(call.pointer(0), call.size(1));
      break;
    case kSealCall:
      return before_needing_anonymous_pages(call.pointer(0), call.size(1)) ? call.make() : -ENOMEM;
    case SYS_madvise:
      if (const std::optional<long> ours = before_advice(call.pointer(0), call.size(1), call.integer(2))) return *ours;
      break;
    case SYS_process_madvise:
      return advise_process(call.integer(0), static_cast<const iovec*>(call.pointer(1)), call.size(2), call.integer(3),
                            static_cast<unsigned>(call.integer(4)));
    case SYS_ioctl:
      return before_ioctl(call.size(1), call.pointer(2)) ? call.make() : -ENOMEM;
    case SYS_close:
      return close_descriptors(call, 0, 0);
    case SYS_close_range:
      return close_descriptors(call, 0, 1);
    case cpu::kDup2Call:
    case SYS_dup3:
      return close_descriptors(call, 1, 1);
    case cpu::kOpenCall:
      before_opening(call.integer(1));
      break;
    case SYS_openat:
      before_opening(call.integer(2));
      break;
    case SYS_openat2:
      if (sys::is_readable(call.size(2))) before_opening(*static_cast<const long*>(call.pointer(2)));
      break;
    case SYS_fcntl:
      if (call.integer(1) == F_SETFL) before_opening(call.integer(2));
      break;
    case SYS_futex_waitv:
      before_futexes(call, static_cast<unsigned>(call.integer(1)));
      break;
    case kFutexRequeueCall:
      before_futexes(call, 2);
      break;
    case kFutexWaitCall:
      if ((call.integer(3) & FUTEX_PRIVATE_FLAG) == 0) before_shared_futex(call.pointer(0), sizeof(int));
      break;
    case SYS_wait4:
      before_wait(call.integer(0) > 0, call.integer(2));
      break;
    case SYS_waitid:
      before_wait(call.integer(0) != P_ALL && call.integer(0) != P_PGID, call.integer(3));
      break;
    case cpu::kEpollWaitCall:
    case SYS_epoll_pwait:
    case SYS_epoll_pwait2:
    case SYS_rt_sigtimedwait:
    case SYS_semtimedop:
      return wait_with_timeout(call);
    case SYS_setsockopt:
      timeouts::note_socket_option(call.integer(1), call.integer(2));
      break;
    case SYS_setrlimit:
      before_limiting(0, call.integer(0), call.pointer(1));
      break;
    case SYS_prlimit64:
      before_limiting(call.integer(0), call.integer(1), call.pointer(2));
      break;
    case SYS_futex:
      before_futex(call);
      break;
    case SYS_rt_sigqueueinfo:
    case SYS_rt_tgsigqueueinfo:
    case SYS_pidfd_send_signal:
      before_queueing_signal(call);
      break;
    case SYS_io_setup:
    case SYS_io_uring_setup:
      return set_up_ring(call);
    case SYS_io_uring_register:
      return registers_memory(call) && process::is_routing() ? register_memory(call) : call.make();
    default:
      break;
  }
  return call.make();
}

}  // namespace
}  // namespace stanch

extern "C" long stanch_syscall_result(long value) {
  const stanch::sys::Result result{value};
  if (result) return value;
  errno = result.error();
  return -1;
}

long stanch_syscall(long number, long a, long b, long c, long d, long e, long f) {
  return stanch_syscall_result(stanch::dispatch({number, {a, b, c, d, e, f}}));
}
