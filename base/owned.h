// Kernel resources with an owner. Neither type may have static storage: the runtime outlives static destructors.
#pragma once

#include <fcntl.h>

#include <utility>

#include "base/sys.h"

namespace stanch {

/// An open descriptor, or the errno that says why there is none.
class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(sys::Result result) : result_(result) {}
  Descriptor(Descriptor&& other) noexcept : result_(std::exchange(other.result_, kNone)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(result_, other.result_);
    return *this;
  }
  ~Descriptor() {
    if (result_) sys::call_unrefused(SYS_close, {result_.value});
  }

  static Descriptor open(const char* path, int flags, int mode = 0) {
    return Descriptor(sys::call(SYS_openat, AT_FDCWD, path, flags | O_CLOEXEC, mode));
  }

  explicit operator bool() const { return static_cast<bool>(result_); }
  [[nodiscard]] int get() const { return result_ ? static_cast<int>(result_.value) : -1; }
  [[nodiscard]] int error() const { return result_.error(); }

 private:
  static constexpr sys::Result kNone = sys::Result::failure(EBADF);
  sys::Result result_ = kNone;
};

/// A mapping that is removed with its owner.
class Mapping {
 public:
  Mapping() = default;
  /// Takes over `size` bytes at `begin`, which is null if mapping them failed.
  Mapping(std::byte* begin, size_t size) : range_{begin, begin != nullptr ? size : 0} {}
  Mapping(Mapping&& other) noexcept : range_(other.release()) {}
  Mapping& operator=(Mapping&& other) noexcept {
    std::swap(range_, other.range_);
    return *this;
  }
  ~Mapping() {
    // Unmapping can need a split, which fails at the limit on mappings. The pages can still go.
    if (range_.size != 0 && !sys::unmap(range_)) sys::advise(range_, MADV_DONTNEED);
  }

  static Mapping anonymous(size_t size) { return {sys::map_anonymous(size), size}; }

  explicit operator bool() const { return range_.size != 0; }
  [[nodiscard]] PageRange range() const { return range_; }
  [[nodiscard]] std::byte* page(size_t index) const { return range_.page(index); }
  PageRange release() { return std::exchange(range_, {}); }

 private:
  PageRange range_;
};

}  // namespace stanch
