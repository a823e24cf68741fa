// Waits whose relative timeout the kernel forgets when a pause interrupts them. Each goes on for the time that is left.
#include <cerrno>

#include "base/clock.h"
#include "runtime/export.h"
#include "runtime/host/masks.h"
#include "runtime/host/next.h"
#include "uffd/pause/resume.h"

namespace stanch {
namespace {

/// Calls `wait(spent)` until it ends for a reason other than a pause. The clock is read only if `timed`.
template <class Wait>
int through_pauses(bool timed, Wait wait) {
  const int saved_errno = errno;
  const Time began = timed ? now() : Time{};
  for (Duration spent{};; spent = timed ? now() - began : Duration{}) {
    GuardedCall call;
    call.begin();
    const int result = wait(spent);
    if (!GuardedCall::end() || result != -1 || errno != EINTR) return result;
    errno = saved_errno;
  }
}

template <class Wait>
int with_milliseconds(int timeout, Wait wait) {
  return through_pauses(timeout > 0, [&](Duration spent) {
    return wait(timeout > 0 ? static_cast<int>(std::max<int64_t>(timeout - spent / 1ms, 0)) : timeout);
  });
}

template <class Wait>
int with_timespec(const timespec* timeout, Wait wait) {
  constexpr time_t kAsGoodAsForever = time_t{1} << 32;
  return through_pauses(timeout != nullptr, [&](Duration spent) {
    if (timeout == nullptr || spent == Duration{} || timeout->tv_sec > kAsGoodAsForever) return wait(timeout);
    const timespec left = to_timespec(to_duration(*timeout) - spent);
    return wait(&left);
  });
}

}  // namespace

STANCH_EXPORT int epoll_wait(int fd, epoll_event* events, int most, int timeout) {
  return with_milliseconds(timeout, [&](int left) { return next().epoll_wait(fd, events, most, left); });
}

STANCH_EXPORT int epoll_pwait(int fd, epoll_event* events, int most, int timeout, const sigset_t* mask) {
  return with_milliseconds(
      timeout, [&](int left) { return next().epoll_pwait(fd, events, most, left, PassedMask(mask).get()); });
}

STANCH_EXPORT int epoll_pwait2(int fd, epoll_event* events, int most, const timespec* timeout, const sigset_t* mask) {
  return with_timespec(timeout, [&](const timespec* left) {
    return next().epoll_pwait2(fd, events, most, left, PassedMask(mask).get());
  });
}

STANCH_EXPORT int sigtimedwait(const sigset_t* signals, siginfo_t* info, const timespec* timeout) {
  return with_timespec(timeout, [&](const timespec* left) { return next().sigtimedwait(signals, info, left); });
}

STANCH_EXPORT int semtimedop(int id, sembuf* operations, size_t count, const timespec* timeout) noexcept {
  return with_timespec(timeout, [&](const timespec* left) { return next().semtimedop(id, operations, count, left); });
}

}  // namespace stanch
