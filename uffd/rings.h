// Whether the host's io_uring rings have requests in flight, which could write to its memory during a pause.
#pragma once

#include "base/bounded_vector.h"
#include "base/clock.h"
#include "base/text.h"

namespace stanch {

/// For the keeper alone. It allocates nothing.
class Rings {
 public:
  void clear() { descriptors_.clear(), count_ = 0; }
  void add(int descriptor) {
    if (++count_, !descriptors_.full()) descriptors_.push_back(descriptor);
  }
  [[nodiscard]] size_t count() const { return count_; }

  /// Whether each request that has been submitted has completed, and there has been none for a while. `host` is a
  /// directory in /proc.
  bool are_idle(std::string_view host);

 private:
  BoundedVector<int, 64> descriptors_;
  size_t count_ = 0;
  uint64_t counts_ = 0;  ///< The sum of the rings' at the last look.
  Time still_since_{};
};

}  // namespace stanch
