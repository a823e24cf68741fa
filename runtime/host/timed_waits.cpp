// Waits whose timeouts the kernel forgets when a pause stops the thread.
#include "runtime/host/masks.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "uffd/pause/timeouts.h"

namespace stanch {

using timeouts::TimedWait;

STANCH_EXPORT int epoll_wait(int fd, epoll_event* events, int most, int timeout) {
  return TimedWait(timeout > 0), next().epoll_wait(fd, events, most, timeout);
}

STANCH_EXPORT int epoll_pwait(int fd, epoll_event* events, int most, int timeout, const sigset_t* mask) {
  return TimedWait(timeout > 0), next().epoll_pwait(fd, events, most, timeout, PassedMask(mask).get());
}

STANCH_EXPORT int epoll_pwait2(int fd, epoll_event* events, int most, const timespec* timeout, const sigset_t* mask) {
  return TimedWait(timeout != nullptr), next().epoll_pwait2(fd, events, most, timeout, PassedMask(mask).get());
}

STANCH_EXPORT int sigtimedwait(const sigset_t* signals, siginfo_t* info, const timespec* timeout) {
  return TimedWait(timeout != nullptr), next().sigtimedwait(signals, info, timeout);
}

STANCH_EXPORT int semtimedop(int id, sembuf* operations, size_t count, const timespec* timeout) noexcept {
  return TimedWait(timeout != nullptr), next().semtimedop(id, operations, count, timeout);
}

STANCH_EXPORT int setsockopt(int fd, int level, int name, const void* value, socklen_t size) noexcept {
  return timeouts::note_socket_option(level, name), next().setsockopt(fd, level, name, value, size);
}

}  // namespace stanch
