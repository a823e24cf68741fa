// What a stop by ptrace does to the system call that a thread is in. Plain logic.
//
// With no signal handler involved, the kernel takes up most waits again by itself, and keeps their deadlines. A few
// fail with EINTR all the same (signal(7) lists them), and a transfer that has begun returns a short count.
#pragma once

#include <array>
#include <cstdint>
#include <optional>

namespace stanch {

struct BlockedCall {
  long number = -1;
  std::array<uint64_t, 6> arguments{};

  /// The MSG_ flags of a send or a receive, and otherwise 0.
  [[nodiscard]] uint64_t socket_flags() const;
  /// Whether the thread cannot tell that it was stopped while asleep in this call. That leaves out reads.
  [[nodiscard]] bool resumes_by_itself() const;
  /// Whether it is a read, which resumes by itself on a pipe or on an object such as an eventfd.
  [[nodiscard]] bool is_read() const;
  [[nodiscard]] bool is_epoll_wait() const;
  /// Whether it waits for a connection or a message. That resumes by itself unless the socket has a timeout.
  [[nodiscard]] bool waits_for_socket() const;

  /// Whether it may have moved some bytes already, and would then return early.
  [[nodiscard]] bool may_be_cut_short() const;
  /// Whether it is a transfer whose rest can be asked for with another call.
  [[nodiscard]] bool can_be_continued() const;

  /// Whether the call has done nothing if it fails with EINTR, so that it can be made again.
  [[nodiscard]] bool can_be_repeated() const;
  /// For such a call: whether it has no timeout that would start afresh.
  [[nodiscard]] bool is_endless() const;

  struct Timeout {
    size_t argument;
    bool is_in_milliseconds;  ///< If not, the argument points to a timespec.
    long result;              ///< Of the call, when the time runs out.
  };
  /// For such a call: its timeout, if that is among its arguments.
  [[nodiscard]] std::optional<Timeout> timeout() const;
};

}  // namespace stanch
