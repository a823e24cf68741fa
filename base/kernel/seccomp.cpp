#include "base/kernel/seccomp.h"

#include <linux/audit.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <bitset>

#include "base/kernel/clone.h"
#include "base/signals.h"

namespace stanch::seccomp {
namespace {

#define ESSENTIAL(name) \
  { SYS_##name, #name, true }
#define OPTIONAL(name) \
  { SYS_##name, #name, false }
constexpr auto kUsedCalls = std::to_array<UsedCall>({
    ESSENTIAL(clone),
    ESSENTIAL(exit),
    ESSENTIAL(futex),
    ESSENTIAL(getpid),
    ESSENTIAL(gettid),
    ESSENTIAL(clock_gettime),
    ESSENTIAL(clock_nanosleep),
    ESSENTIAL(rt_sigaction),
    ESSENTIAL(rt_sigprocmask),
    ESSENTIAL(rt_sigreturn),
    ESSENTIAL(openat),
    ESSENTIAL(close),
    ESSENTIAL(read),
    ESSENTIAL(pwrite64),
    ESSENTIAL(fdatasync),
    ESSENTIAL(ftruncate),
    ESSENTIAL(statfs),
    ESSENTIAL(mremap),
    ESSENTIAL(fcntl),
    ESSENTIAL(newfstatat),
    ESSENTIAL(mmap),
    ESSENTIAL(munmap),
    ESSENTIAL(madvise),
    OPTIONAL(mincore),
    OPTIONAL(userfaultfd),
    OPTIONAL(ioctl),
    OPTIONAL(ppoll),
    OPTIONAL(io_uring_setup),
    OPTIONAL(io_uring_enter),
    OPTIONAL(io_uring_register),
    OPTIONAL(fallocate),
    OPTIONAL(fadvise64),
    OPTIONAL(memfd_create),
    OPTIONAL(pipe2),
    OPTIONAL(vmsplice),
    OPTIONAL(tee),
    OPTIONAL(pread64),
    OPTIONAL(msync),
    OPTIONAL(getdents64),
    OPTIONAL(getrusage),
    OPTIONAL(prlimit64),
    OPTIONAL(close_range),
    OPTIONAL(prctl),
    OPTIONAL(tgkill),
    OPTIONAL(rt_tgsigqueueinfo),
    OPTIONAL(rt_sigpending),
    OPTIONAL(rt_sigtimedwait),
    OPTIONAL(ptrace),
    OPTIONAL(sync_file_range),
    OPTIONAL(pidfd_open),
    OPTIONAL(pidfd_getfd),
    OPTIONAL(unlinkat),
    OPTIONAL(write),
    OPTIONAL(mprotect),
    OPTIONAL(getsockopt),
    OPTIONAL(wait4),
    OPTIONAL(readlinkat),

    OPTIONAL(socket),
    OPTIONAL(bind),
    OPTIONAL(listen),
    OPTIONAL(accept4),
    OPTIONAL(sendmsg),
    OPTIONAL(geteuid),
    OPTIONAL(renameat),
    OPTIONAL(getcwd),
    OPTIONAL(setsockopt),
    OPTIONAL(flock),
    OPTIONAL(fchown),
    OPTIONAL(fchmod),
    OPTIONAL(getuid),
    OPTIONAL(getgid),
    OPTIONAL(getppid),
    OPTIONAL(setgroups),
    OPTIONAL(setresuid),
    OPTIONAL(setresgid),
    OPTIONAL(execve),
    OPTIONAL(dup3),
    OPTIONAL(lseek),
    OPTIONAL(perf_event_open),
    OPTIONAL(sched_setscheduler),
    OPTIONAL(sched_setaffinity),
    OPTIONAL(setpriority),
    OPTIONAL(ioprio_set),
    OPTIONAL(fstatfs),
    OPTIONAL(rseq),
    OPTIONAL(setpgid),
    OPTIONAL(process_vm_readv),
    OPTIONAL(rt_sigqueueinfo),
    OPTIONAL(kill),
});
#undef ESSENTIAL
#undef OPTIONAL

/// No process gets as far as the probe without these.
constexpr std::array<long, 7> kNeverTried{SYS_clone, SYS_exit,   SYS_rt_sigreturn, SYS_prctl,
                                          SYS_mmap,  SYS_munmap, SYS_madvise};

constinit std::atomic<const UsedCall*> first_missing{nullptr};

void forbid(const UsedCall& call) {
  sys::forbid(call.number);
  const UsedCall* none = nullptr;
  if (call.essential) first_missing.compare_exchange_strong(none, &call);
}

std::optional<bool> evaluate_jump(const sock_filter& step, std::optional<uint32_t> accumulator) {
  if (!accumulator || BPF_SRC(step.code) != BPF_K) return std::nullopt;
  switch (BPF_OP(step.code)) {
    case BPF_JEQ:
      return *accumulator == step.k;
    case BPF_JGT:
      return *accumulator > step.k;
    case BPF_JGE:
      return *accumulator >= step.k;
    default:
      return (*accumulator & step.k) != 0;
  }
}

/// The accumulator after a step that is neither a jump nor a return. The call's arguments are unknown.
std::optional<uint32_t> evaluate_step(const sock_filter& step, std::optional<uint32_t> accumulator, long number) {
  if (step.code == (BPF_LD | BPF_W | BPF_ABS)) {
    if (step.k == offsetof(seccomp_data, nr)) return static_cast<uint32_t>(number);
    if (step.k == offsetof(seccomp_data, arch)) return cpu::kSeccompArchitecture;
  }
  if (step.code == (BPF_ALU | BPF_AND | BPF_K) && accumulator) return *accumulator & step.k;
  return std::nullopt;
}

bool is_punishment(const sock_filter& step) {
  const uint32_t action = step.k & SECCOMP_RET_ACTION_FULL;
  return BPF_RVAL(step.code) != BPF_K ||
         (action != SECCOMP_RET_ALLOW && action != SECCOMP_RET_LOG && action != SECCOMP_RET_ERRNO);
}

/// Runs the calls from `first` on in a process that shares our memory, noting its progress in `reached`.
/// Every argument is -1, which each of the calls rejects or ignores.
void try_calls(size_t first, std::atomic<size_t>& reached) {
  const rlimit no_core{1, 1};  // A limit of 1 also stops a core that would be piped to a program.
  if (sys::raw(SYS_prlimit64, 0, RLIMIT_CORE, sys::word(&no_core)) != 0) {
    const rlimit none{0, 0};
    sys::raw(SYS_prlimit64, 0, RLIMIT_CORE, sys::word(&none));
  }
  for (reached = first; reached < kUsedCalls.size(); ++reached) {
    const long number = kUsedCalls[reached].number;
    if (std::ranges::find(kNeverTried, number) == kNeverTried.end()) sys::raw(number, -1, -1, -1, -1, -1, -1);
  }
}

}  // namespace

std::span<const UsedCall> used_calls() { return kUsedCalls; }

bool may_punish(std::span<const sock_filter> filter, long number) {
  // Jumps only go forward. One pass follows the path whose accumulator is known, and every path that an unknown
  // argument opens; those are resumed with an unknown accumulator, which the next load replaces.
  std::bitset<BPF_MAXINSNS> pending;
  pending[0] = true;
  for (size_t start = 0; start < std::min(filter.size(), pending.size()); ++start) {
    if (!pending[start]) continue;
    std::optional<uint32_t> accumulator;
    for (size_t at = start;; ++at) {
      if (at >= filter.size()) return true;
      const sock_filter& step = filter[at];
      if (BPF_CLASS(step.code) == BPF_RET) {
        if (is_punishment(step)) return true;
        break;
      }
      if (BPF_CLASS(step.code) != BPF_JMP) {
        accumulator = evaluate_step(step, accumulator, number);
      } else if (BPF_OP(step.code) == BPF_JA) {
        at += step.k;
      } else if (const std::optional<bool> taken = evaluate_jump(step, accumulator)) {
        at += *taken ? step.jt : step.jf;
      } else {
        if (at + 1 + std::max(step.jt, step.jf) >= std::min(filter.size(), pending.size())) return true;
        pending[at + 1 + step.jt] = pending[at + 1 + step.jf] = true;
        break;
      }
    }
  }
  return filter.empty();
}

void respect(std::span<const sock_filter> filter) {
  for (const UsedCall& call : kUsedCalls) {
    if (may_punish(filter, call.number)) forbid(call);
  }
}

void probe() {
  if (missing_essential() || sys::call(SYS_prctl, PR_GET_SECCOMP).value <= 0 || sys::is_forbidden(SYS_wait4)) return;
  struct Trial {
    size_t first = 0;
    std::atomic<size_t> reached{0};
  } trial;
  constexpr size_t kStackSize = 64 * kKiB;
  std::byte* stack = sys::map_anonymous(kStackSize);
  if (stack == nullptr) return;
  const BlockedSignals blocked;
  while (trial.first < kUsedCalls.size()) {
    // With no exit signal, the host's SIGCHLD handler and wait calls never learn of the child.
    trial.reached = SIZE_MAX;
    const sys::Result child = clone_running(
        CLONE_VM | CLONE_VFORK | CLONE_FILES, stack + kStackSize,
        [](void* argument) { try_calls(static_cast<Trial*>(argument)->first, static_cast<Trial*>(argument)->reached); },
        &trial);
    if (!child) break;
    sys::raw(SYS_wait4, child.value, 0, __WCLONE);
    if (trial.reached == SIZE_MAX) {
      for (const UsedCall& call : kUsedCalls) {
        if (!call.essential) forbid(call);
      }
    }
    if (trial.reached >= kUsedCalls.size()) break;
    forbid(kUsedCalls[trial.reached]);
    trial.first = trial.reached + 1;
  }
  sys::unmap({stack, kStackSize});
}

std::optional<std::string_view> missing_essential() {
  const UsedCall* call = first_missing.load();
  return call != nullptr ? std::optional(call->name) : std::nullopt;
}

}  // namespace stanch::seccomp
