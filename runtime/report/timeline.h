// The size of the heap over the whole life of a process, in fixed memory: when it is full, every other point goes.
#pragma once

#include <span>

#include "base/bounded_vector.h"
#include "base/clock.h"

namespace stanch {

class Timeline {
 public:
  struct Point {
    Duration uptime{};
    uint64_t span_bytes = 0;
    uint64_t merged_bytes = 0;
    uint64_t spilled_bytes = 0;
    uint64_t ended_bytes = 0;  ///< Reused or reclaimed so far.
  };

  void note(const Point& point) {
    if (!points_.empty() && point.uptime - points_[points_.size() - 1].uptime < interval_) return;
    points_.push_back(point);
    if (!points_.full()) return;
    const size_t kept = points_.size() / 2;
    for (size_t index = 1; index < kept; ++index) points_[index] = points_[2 * index];
    while (points_.size() > kept) points_.pop_back();
    interval_ = (point.uptime - points_[0].uptime) / kept;
  }

  [[nodiscard]] std::span<const Point> points() const { return points_; }

 private:
  BoundedVector<Point, 256> points_;
  Duration interval_{};
};

}  // namespace stanch
