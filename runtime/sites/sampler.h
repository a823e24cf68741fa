// When one thread looks at an allocation. Plain logic; the zero state is a thread that has not allocated yet.
#pragma once

#include <algorithm>
#include <utility>

#include "base/clock.h"
#include "base/pages.h"
#include "runtime/sites/thinning.h"

namespace stanch {

class Sampler {
 public:
  static constexpr uint64_t kLongestInterval = 16 * kMiB;

  /// The countdown has run out on an allocation of `size`. `growth_steps` is as in base/process_growth.h.
  /// No interval is longer than `longest`. Nothing is drawn on a thread's first call.
  Draw draw(size_t size, Duration promotion_period, unsigned growth_steps, Time (*clock)(),
            uint64_t longest = kLongestInterval) {
    const uint64_t consumed = std::max(countdown_, size);
    Draw drawn{0, extra_interval_ != 0 && countdown_ != 0 ? std::max(extra_interval_, size) : 0};
    if (consumed >= until_ordinary_) {
      drawn.ordinary = interval_ != 0 ? std::max(interval_, size) : 0;
      begin_interval(promotion_period, growth_steps, clock(), longest);
    } else {
      until_ordinary_ -= consumed;
    }
    countdown_ = extra_interval_ != 0 ? std::min(around(extra_interval_), until_ordinary_) : until_ordinary_;
    return drawn;
  }

  /// Asks for a call at the very next allocation, which draws no more samples than usual.
  void stay_close() { countdown_ = 0; }

  /// Bytes until the next call.
  [[nodiscard]] uint64_t countdown() const { return countdown_; }
  [[nodiscard]] Time last_ordinary_draw() const { return last_ordinary_; }
  Random& random() { return random_; }

 private:
  static constexpr uint64_t kShortestInterval = 32 * kKiB;
  static constexpr uint64_t kShortestExtraInterval = 4 * kKiB;
  static constexpr Duration kClosestSpacing = 100us;
  /// Looking at an allocation costs a tenth of a microsecond or two, so this is about a hundredth of the time.
  static constexpr Duration kClosestExtraSpacing = 16us;

  /// Random, so that it cannot fall into step with a loop.
  uint64_t around(uint64_t interval) { return interval / 2 + random_.below(interval); }

  void begin_interval(Duration promotion_period, unsigned growth_steps, Time now, uint64_t longest) {
    if (interval_ == 0) random_.state = address_of(this) + static_cast<uint64_t>(now.count());
    // A sample costs microseconds in page faults, so the interval stretches to keep samples apart in time. The longer
    // a leak stays in RAM anyway, the less it matters how soon it is found.
    const Duration wanted = std::clamp<Duration>(promotion_period / 1000, kClosestSpacing, 4ms);
    const Duration spacing = std::max(now - std::exchange(last_ordinary_, now), wanted / 2);
    // A first interval that is long spares short programs and threads altogether.
    const uint64_t interval =
        interval_ != 0 ? interval_ * static_cast<uint64_t>(wanted.count()) / static_cast<uint64_t>(spacing.count())
                       : kShortestInterval * static_cast<uint64_t>(wanted / kClosestSpacing) / 2;
    interval_ = std::max(std::min({interval, longest, kLongestInterval}), kShortestInterval);
    until_ordinary_ = around(interval_);

    // The longer the growth goes on, the more it is worth to find.
    const auto most = static_cast<uint64_t>(wanted / kClosestExtraSpacing);
    const uint64_t factor = std::min(uint64_t{4} << std::min(growth_steps, 16U), most);
    extra_interval_ = growth_steps != 0 ? std::max(interval_ / factor, kShortestExtraInterval) : 0;
  }

  uint64_t interval_ = 0;
  uint64_t extra_interval_ = 0;
  uint64_t until_ordinary_ = 0;
  uint64_t countdown_ = 0;
  Time last_ordinary_{};
  Random random_;
};

}  // namespace stanch
