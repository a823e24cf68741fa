// Pages that can tell whether they have been touched, with no privilege, thread, descriptor or signal, and with no
// effect on what the host reads or on its system calls.
//
// They are a private mapping of a memfd. Arming saves their bytes to the file, through a second mapping, and drops the
// private copy. A later read leaves the page mapped, so our own read does not fault; a write makes the two differ.
#pragma once

#include "base/owned.h"

namespace stanch {

class TouchProbe {
 public:
  /// A read fault maps the file's other pages in its aligned window of this size.
  static constexpr size_t kWindow = 64 * kKiB;

  TouchProbe() = default;
  /// Replaces `range`, which is whole windows, for good. It is false if that fails.
  explicit TouchProbe(PageRange range);

  explicit operator bool() const { return file_ != nullptr; }

  // `bytes` begin at the start of a window.

  /// Makes the bytes the process's own, as they must be before they are handed out or a forked child goes on.
  static bool make_private(std::byte* bytes, size_t size);
  enum class Arming : uint8_t { kDone, kFailed, kTouchedMeanwhile };
  Arming arm(std::byte* bytes, size_t size) const;
  /// Once after each arming.
  [[nodiscard]] bool was_touched(const std::byte* bytes, size_t size) const;

 private:
  [[nodiscard]] std::byte* in_file(const std::byte* bytes) const { return file_ + (bytes - begin_); }

  std::byte* begin_ = nullptr;
  std::byte* file_ = nullptr;  ///< Not inherited by a child.
};

}  // namespace stanch
