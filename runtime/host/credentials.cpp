// Calls that change who the process is or what it may do.
#include <linux/seccomp.h>
#include <sys/prctl.h>

#include <cstdarg>

#include "base/kernel/seccomp.h"
#include "base/log.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/host/precautions.h"
#include "runtime/host/syscall.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "runtime/signals/actions.h"

namespace stanch {
namespace {

constinit log::Once say_sandboxed;

template <class Id>
bool changes(Id id) {
  return id != static_cast<Id>(-1);
}

template <class Call>
int stood_down(Call call, bool needed = true) {
  const StandDown stand_down(StandDown::credentials(needed));
  return call();
}

}  // namespace

StandDown::StandDown(Cause cause) : cause_(cause) {
  if (cause == Cause::kNone) return;
  const Inside inside;
  suspended_ = inside && process::may_stop_keeper();
  if (!suspended_) return;
  keeper_thread::suspend();
  mode_hooks.notify(cause == Cause::kCredentials ? ModeHooks::Event::kCredentialsChanging
                                                 : ModeHooks::Event::kThreadsStopping);
}

StandDown::~StandDown() {
  const Inside inside;
  if (!inside || !suspended_ || !process::is_routing()) return;
  mode_hooks.notify(cause_ == Cause::kCredentials ? ModeHooks::Event::kCredentialsChanged
                                                  : ModeHooks::Event::kThreadsStarting);
  keeper_thread::resume();
}

void before_seccomp(const sock_fprog* filter) {
  // libseccomp probes for features with calls that cannot succeed.
  const bool strict = filter == nullptr;
  if (!strict && (!sys::is_readable(address_of(filter)) || !sys::is_readable(address_of(filter->filter)))) return;
  const auto program =
      strict ? std::span<const sock_filter>() : std::span<const sock_filter>(filter->filter, filter->len);
  if (!strict && (program.empty() || program.size() > BPF_MAXINSNS)) return;

  // Without these, not even the heap can work, nor can anything be said later.
  for (const long number : {SYS_mmap, SYS_munmap, SYS_madvise, SYS_futex, SYS_rt_sigprocmask, SYS_getpid}) {
    if (!seccomp::may_punish(program, number)) continue;
    say_sandboxed("the program's seccomp filter leaves no room to work, so it is left to jemalloc from here on");
    process::stop_routing();
  }
  if (!process::is_routing() || seccomp::may_punish(program, SYS_rt_sigaction) ||
      seccomp::may_punish(program, SYS_rt_sigreturn))
    signals::give_back();
  seccomp::respect(program);
}

STANCH_EXPORT int setuid(uid_t user) noexcept {
  return stood_down([&] { return next().setuid(user); });
}
STANCH_EXPORT int setgid(gid_t group) noexcept {
  return stood_down([&] { return next().setgid(group); });
}
STANCH_EXPORT int setreuid(uid_t real, uid_t effective) noexcept {
  return stood_down([&] { return next().setreuid(real, effective); });
}
STANCH_EXPORT int setregid(gid_t real, gid_t effective) noexcept {
  return stood_down([&] { return next().setregid(real, effective); });
}
// A program that only borrows an effective id can take its own back, and may do so for every request.
STANCH_EXPORT int setresuid(uid_t real, uid_t effective, uid_t saved) noexcept {
  return stood_down([&] { return next().setresuid(real, effective, saved); }, changes(real) || changes(saved));
}
STANCH_EXPORT int setresgid(gid_t real, gid_t effective, gid_t saved) noexcept {
  return stood_down([&] { return next().setresgid(real, effective, saved); }, changes(real) || changes(saved));
}
STANCH_EXPORT int setgroups(size_t count, const gid_t* groups) noexcept {
  return stood_down([&] { return next().setgroups(count, groups); });
}
STANCH_EXPORT int initgroups(const char* user, gid_t group) {
  return stood_down([&] { return next().initgroups(user, group); });
}
STANCH_EXPORT int unshare(int flags) noexcept {
  return static_cast<int>(stanch_syscall(SYS_unshare, flags, 0, 0, 0, 0, 0));
}
STANCH_EXPORT int setns(int fd, int type) noexcept { return StandDown(), next().setns(fd, type); }
STANCH_EXPORT int capset(void* header, const void* data) noexcept {
  return static_cast<int>(stanch_syscall(SYS_capset, sys::word(header), sys::word(data), 0, 0, 0, 0));
}

STANCH_EXPORT int prctl(int option, ...) noexcept {
  std::array<long, 4> arguments{};
  va_list list;
  va_start(list, option);
  for (long& argument : arguments) argument = va_arg(list, long);
  va_end(list);
  return static_cast<int>(stanch_syscall(SYS_prctl, option, arguments[0], arguments[1], arguments[2], arguments[3], 0));
}

}  // namespace stanch
