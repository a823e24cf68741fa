// The userfaultfd operations, one ioctl each.
#pragma once

#include "base/kernel/userfaultfd.h"

namespace stanch {

class FaultChannel {
 public:
  explicit FaultChannel(int fd) : fd_(fd) {}

  /// Traps every access to a page of `range` that is not present.
  [[nodiscard]] sys::Result trap_missing(PageRange range) const { return enrol(range, UFFDIO_REGISTER_MODE_MISSING); }
  /// Registers `range` so that pages can be moved into it, and traps nothing.
  [[nodiscard]] sys::Result accept_moves(PageRange range) const { return enrol(range, UFFDIO_REGISTER_MODE_WP); }

  /// Also wakes the threads that wait in `range`.
  bool unregister(PageRange range) const {  // NOLINT(modernize-use-nodiscard)
    uffdio_range request = to_kernel(range);
    return static_cast<bool>(control(UFFDIO_UNREGISTER, &request));
  }

  void wake(PageRange range) const {
    uffdio_range request = to_kernel(range);
    // A thread that is not woken hangs, so this call is not open to refusal.
    sys::raw(SYS_ioctl, fd_, UFFDIO_WAKE, sys::word(&request));
  }

  [[nodiscard]] sys::Result copy_page(std::byte* to, const std::byte* from) const {
    uffdio_copy request{address_of(to), address_of(from), kPageSize, 0, 0};
    return control(UFFDIO_COPY, &request);
  }

  /// Copies into every page of `to` that is missing, and wakes nobody. Losing a byte is worse than waiting for memory.
  void fill(PageRange to, const std::byte* from) const {
    for (size_t done = 0; done < to.size;) {
      uffdio_copy request{address_of(to.begin) + done, address_of(from) + done, to.size - done,
                          UFFDIO_COPY_MODE_DONTWAKE, 0};
      const int error = sys::Result{sys::raw(SYS_ioctl, fd_, UFFDIO_COPY, sys::word(&request))}.error();
      if (request.copy > 0) {
        done += static_cast<size_t>(request.copy);
      } else if (error == ENOENT && request.len > kPageSize) {  // The host has split the mapping.
        fill({to.begin + done, kPageSize}, from + done);
        done += kPageSize;
      } else if (error != EAGAIN && error != ENOMEM) {
        done += kPageSize;
      }
    }
  }

  [[nodiscard]] sys::Result zero_page(std::byte* at) const {
    uffdio_zeropage request{to_kernel({at, kPageSize}), 0, 0};
    return control(UFFDIO_ZEROPAGE, &request);
  }

  /// Moves the frames of `from` to `to`. On failure, `moved` says how many bytes went first.
  [[nodiscard]] sys::Result move(std::byte* to, PageRange from, bool skip_holes, size_t& moved) const {
    uffdio_move request{address_of(to), address_of(from.begin), from.size,
                        skip_holes ? UFFDIO_MOVE_MODE_ALLOW_SRC_HOLES : 0, 0};
    const sys::Result result = control(UFFDIO_MOVE, &request);
    moved = request.move > 0 ? static_cast<size_t>(request.move) : 0;
    return result;
  }

  /// Whether a fork is waiting for us to read its event. Until then the kernel refuses every fill with EAGAIN, even
  /// one that is otherwise invalid.
  [[nodiscard]] bool fork_is_waiting() const {
    uffdio_zeropage nothing{};
    return sys::raw(SYS_ioctl, fd_, UFFDIO_ZEROPAGE, sys::word(&nothing)) == -EAGAIN;
  }

  /// False if no message is ready.
  bool read(uffd_msg& message) const { return sys::call(SYS_read, fd_, &message, sizeof message).value > 0; }

 private:
  static uffdio_range to_kernel(PageRange range) { return {address_of(range.begin), range.size}; }

  sys::Result control(unsigned long command, void* request) const {
    return sys::call(SYS_ioctl, fd_, command, request);
  }

  [[nodiscard]] sys::Result enrol(PageRange range, __u64 mode) const {
    uffdio_register request{to_kernel(range), mode, 0};
    return control(UFFDIO_REGISTER, &request);
  }

  int fd_;
};

}  // namespace stanch
