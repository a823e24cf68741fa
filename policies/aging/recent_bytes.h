// How much the host has taken lately: in this half second, and in the last. Plain logic.
#pragma once

#include <algorithm>
#include <utility>

#include "base/clock.h"

namespace stanch {

class RecentBytes {
 public:
  void add(size_t bytes, Time time) {
    if (time - window_began_ >= kWindow) {
      before_ = std::exchange(current_, 0);
      window_began_ = time;
    }
    current_ += bytes;
  }
  [[nodiscard]] size_t most() const { return std::max(current_, before_); }
  [[nodiscard]] size_t total() const { return current_ + before_; }

 private:
  static constexpr Duration kWindow = 500ms;

  Time window_began_{};
  size_t current_ = 0;
  size_t before_ = 0;
};

}  // namespace stanch
