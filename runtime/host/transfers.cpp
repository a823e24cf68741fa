// Reads and writes that a pause would cut short: one on a socket with a timeout fails, and a blocking write that has
// begun returns a partial count. Each is taken up where it stopped.
#include <poll.h>

#include <cerrno>
#include <span>

#include "base/clock.h"
#include "runtime/export.h"
#include "runtime/host/next.h"
#include "uffd/pause/resume.h"

namespace stanch {
namespace {

struct Outcome {
  ssize_t result;
  bool interrupted;  ///< A pause came as the call returned, so it may have done less than it would have.
};

template <class T>
T socket_option(int fd, int name) {
  T value{};
  socklen_t size = sizeof value;
  sys::call(SYS_getsockopt, fd, SOL_SOCKET, name, &value, &size);
  return value;
}

/// Waits until the socket is ready, within what is left of its timeout. False, with errno set, if it is not.
[[gnu::noinline]] bool await_socket(int fd, short event, Time began) {
  constexpr Duration kCoarseTick = 10ms;  // The longest that a kernel has.
  const auto timeout = socket_option<timeval>(fd, event == POLLIN ? SO_RCVTIMEO : SO_SNDTIMEO);
  if ((timeout.tv_sec == 0 && timeout.tv_usec == 0) || timeout.tv_sec > INT32_MAX) return true;
  const Time deadline = began + kCoarseTick + to_duration({timeout.tv_sec, timeout.tv_usec * 1000});
  const timespec left = to_timespec(deadline - now());
  pollfd socket{fd, event, 0};
  const int ready = ppoll(&socket, 1, &left, nullptr);
  if (ready == 0) errno = EAGAIN;
  return ready > 0;
}

template <class Call>
Outcome through_pauses(int fd, short event, Call make) {
  const Time began = read_clock(CLOCK_MONOTONIC_COARSE);
  for (;;) {
    GuardedCall call;
    call.begin();
    const ssize_t result = make();
    const bool interrupted = GuardedCall::end();
    if (!interrupted || result != -1 || errno != EINTR) return {result, interrupted};
    if (!await_socket(fd, event, began)) return {-1, false};
  }
}

/// Transfers the rest of `parts` with `more(data, size)`, for as long as only pauses cut it short.
template <class More>
ssize_t finish(Outcome outcome, int fd, short event, std::span<const iovec> parts, More more) {
  if (!outcome.interrupted || outcome.result <= 0) [[likely]] {
    return outcome.result;
  }
  const int saved_errno = errno;
  ssize_t total = outcome.result;
  auto done = static_cast<size_t>(total);
  for (const iovec& part : parts) {
    while (done < part.iov_len) {
      const size_t size = part.iov_len - done;
      outcome = through_pauses(fd, event, [&] { return more(static_cast<char*>(part.iov_base) + done, size); });
      errno = saved_errno;
      if (outcome.result <= 0) return total;
      total += outcome.result;
      done += static_cast<size_t>(outcome.result);
      if (done < part.iov_len && !outcome.interrupted) return total;
    }
    done -= part.iov_len;
  }
  return total;
}

ssize_t finish_write(Outcome outcome, int fd, std::span<const iovec> parts) {
  return finish(outcome, fd, POLLOUT, parts, [&](void* data, size_t size) { return next().write(fd, data, size); });
}

ssize_t finish_send(Outcome outcome, int fd, std::span<const iovec> parts, int flags) {
  return finish(outcome, fd, POLLOUT, parts,
                [&](void* data, size_t size) { return next().send(fd, data, size, flags | MSG_NOSIGNAL); });
}

ssize_t finish_receive(Outcome outcome, int fd, std::span<const iovec> parts, int flags) {
  const bool wants_all = (flags & (MSG_WAITALL | MSG_PEEK)) == MSG_WAITALL;
  outcome.interrupted = outcome.interrupted && wants_all && socket_option<int>(fd, SO_TYPE) == SOCK_STREAM;
  return finish(outcome, fd, POLLIN, parts,
                [&](void* data, size_t size) { return next().recv(fd, data, size, flags); });
}

std::array<iovec, 1> one_part(const void* data, size_t size) { return {{{const_cast<void*>(data), size}}}; }

/// The message is read only if the kernel has accepted it.
std::span<const iovec> parts_of(const msghdr* message, Outcome outcome) {
  return outcome.result > 0 ? std::span<const iovec>(message->msg_iov, message->msg_iovlen) : std::span<const iovec>();
}

}  // namespace

STANCH_EXPORT ssize_t read(int fd, void* data, size_t size) {
  return through_pauses(fd, POLLIN, [&] { return next().read(fd, data, size); }).result;
}

STANCH_EXPORT ssize_t recv(int fd, void* data, size_t size, int flags) {
  const Outcome outcome = through_pauses(fd, POLLIN, [&] { return next().recv(fd, data, size, flags); });
  return finish_receive(outcome, fd, one_part(data, size), flags);
}

STANCH_EXPORT ssize_t recvfrom(int fd, void* data, size_t size, int flags, sockaddr* from, socklen_t* length) {
  const Outcome outcome =
      through_pauses(fd, POLLIN, [&] { return next().recvfrom(fd, data, size, flags, from, length); });
  return finish_receive(outcome, fd, one_part(data, size), flags);
}

STANCH_EXPORT ssize_t recvmsg(int fd, msghdr* message, int flags) {
  Outcome outcome = through_pauses(fd, POLLIN, [&] { return next().recvmsg(fd, message, flags); });
  // A plain receive would drop the descriptors that come with the rest.
  outcome.interrupted = outcome.interrupted && outcome.result > 0 && message->msg_control == nullptr;
  return finish_receive(outcome, fd, parts_of(message, outcome), flags);
}

STANCH_EXPORT int accept(int fd, sockaddr* from, socklen_t* length) {
  return static_cast<int>(through_pauses(fd, POLLIN, [&] { return next().accept(fd, from, length); }).result);
}

STANCH_EXPORT int accept4(int fd, sockaddr* from, socklen_t* length, int flags) {
  return static_cast<int>(through_pauses(fd, POLLIN, [&] { return next().accept4(fd, from, length, flags); }).result);
}

STANCH_EXPORT ssize_t write(int fd, const void* data, size_t size) {
  return finish_write(through_pauses(fd, POLLOUT, [&] { return next().write(fd, data, size); }), fd,
                      one_part(data, size));
}

STANCH_EXPORT ssize_t writev(int fd, const iovec* parts, int count) {
  const Outcome outcome = through_pauses(fd, POLLOUT, [&] { return next().writev(fd, parts, count); });
  return finish_write(outcome, fd, {parts, static_cast<size_t>(std::max(count, 0))});
}

STANCH_EXPORT ssize_t send(int fd, const void* data, size_t size, int flags) {
  const Outcome outcome = through_pauses(fd, POLLOUT, [&] { return next().send(fd, data, size, flags); });
  return finish_send(outcome, fd, one_part(data, size), flags);
}

STANCH_EXPORT ssize_t sendto(int fd, const void* data, size_t size, int flags, const sockaddr* to, socklen_t length) {
  const Outcome outcome = through_pauses(fd, POLLOUT, [&] { return next().sendto(fd, data, size, flags, to, length); });
  return finish_send(outcome, fd, one_part(data, size), flags & ~MSG_FASTOPEN);
}

STANCH_EXPORT ssize_t sendmsg(int fd, const msghdr* message, int flags) {
  const Outcome outcome = through_pauses(fd, POLLOUT, [&] { return next().sendmsg(fd, message, flags); });
  return finish_send(outcome, fd, parts_of(message, outcome), flags & ~MSG_FASTOPEN);
}

}  // namespace stanch
