// The size of the heap over the whole life of a process, in fixed memory: when it is full, every other point goes.
#pragma once

#include <algorithm>
#include <array>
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
    uint64_t ended_bytes = 0;      ///< Reused or reclaimed so far.
    uint64_t anonymous_bytes = 0;  ///< Of the whole process.
    /// The largest sites, with what they would hold without us.
    struct Share {
      uint32_t site = 0;
      uint32_t kibibytes = 0;
    };
    std::array<Share, 24> shares{};

    void offer(uint32_t site, uint64_t bytes) {
      Share& least = *std::ranges::min_element(shares, {}, &Share::kibibytes);
      if (bytes >> 10 > least.kibibytes)
        least = {site, static_cast<uint32_t>(std::min<uint64_t>(bytes >> 10, UINT32_MAX))};
    }
  };

  [[nodiscard]] bool is_due(Duration uptime) const {
    return points_.empty() || uptime - points_[points_.size() - 1].uptime >= interval_;
  }

  void note(const Point& point) {
    if (!is_due(point.uptime)) return;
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
