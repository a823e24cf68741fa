// Whether a size keeps growing, and how fast. Plain logic; the zero state has seen nothing.
//
// Time is cut into windows of several lengths, each four times the last. A size grows at some length if the peaks of
// its last four windows rise evenly. That passes over a collector's rise and fall, one burst, and a warm-up that slows
// down.
// From then on they need only keep rising, since a worker in a pool gets an uneven share of the requests.
#pragma once

#include <array>
#include <optional>

#include "base/clock.h"

namespace stanch {

class Forecast {
 public:
  /// How long growth has been seen for. With the default options the levels are 15 seconds, a minute, and four minutes
  /// or more.
  enum class Evidence : uint8_t { kBrief, kSome, kLong };

  struct Growth {
    double bytes_per_second = 0;
    Evidence evidence{};
    uint64_t peak = 0;  ///< Lately.
  };

  /// `period` is the staleness period, and must not change.
  void note(uint64_t bytes, Time now, Duration period);
  [[nodiscard]] std::optional<Growth> growth() const;

 private:
  struct Scale {
    std::array<uint64_t, 4> peaks{};  ///< Of the last whole windows, the oldest first.
    uint64_t peak = 0;                ///< Of the window that is under way.
    int64_t windows = 0;
    std::optional<double> rate;  ///< As of the last whole window.
  };

  [[nodiscard]] Duration window_of(size_t scale) const { return shortest_window_ * (1 << 2 * scale); }
  [[nodiscard]] std::optional<double> measure(size_t scale) const;

  std::array<Scale, 8> scales_{};
  Duration shortest_window_{};
  Time began_{};
  uint64_t last_ = 0;
};

}  // namespace stanch
