#pragma once

#include <algorithm>

#include "base/clock.h"

namespace stanch {

/// How fast a quantity has been changing lately. The rate covers at least the later half of its history, but never more
/// than twice `longest`. Plain logic; the zero state has seen nothing.
class Trend {
 public:
  void note(uint64_t value, Time now, Duration longest = 1h) {
    if (value != last_.value || began_ == Time{}) last_ = {value, now};
    if (began_ == Time{}) {
      began_ = now;
      older_ = newer_ = {value, now};
    } else if (now - newer_.time >= std::min<Duration>((now - began_) / 2, longest)) {
      older_ = newer_;
      newer_ = {value, now};
    }
  }

  [[nodiscard]] int64_t per_hour(uint64_t value, Time now) const {
    // What has stood still for longer than it ever changed, such as a table built at start-up, is not growing.
    const bool has_stopped = value == last_.value && now - last_.time > std::max<Duration>(last_.time - began_, 1s);
    if (began_ == Time{} || has_stopped) return 0;
    // A change that took only a moment is not scaled up to a rate for an hour.
    const double hours =
        std::chrono::duration<double, std::ratio<3600>>(std::max<Duration>(now - older_.time, 1s)).count();
    return static_cast<int64_t>((static_cast<double>(value) - static_cast<double>(older_.value)) / hours);
  }

 private:
  struct Mark {
    uint64_t value = 0;
    Time time{};
  };

  Time began_{};
  Mark older_;
  Mark newer_;
  Mark last_;  ///< The last change.
};

}  // namespace stanch
