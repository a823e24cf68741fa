// The fault budget. As in Plug, watching may cost the host about one percent of its time, and the number of pages under
// watch follows from that: each watch sets aside what it is likely to cost, and none starts without the credit.
//
// A site whose spans prove stale costs nothing, so it is watched as fast as it leaks. A hot one is only probed.
#pragma once

#include <algorithm>

#include "base/clock.h"

namespace stanch {

class FaultBudget {
 public:
  static constexpr Duration kMostCredit = 20ms;

  /// Credits the time that has passed.
  void advance(Time now) {
    if (last_ != Time{}) earn((now - last_) / 100);
    last_ = now;
  }

  /// Whether a span of a site with this heat may be watched. Hot sites leave half of the credit to the others.
  [[nodiscard]] bool admits(double heat) const {
    if (heat < 0.125) return credit_ > -kMostCredit;
    return credit_ > (heat > 0.625 ? kMostCredit / 2 : 0ns);
  }

  /// Sets aside the likely cost of a watch that costs `if_hot` at worst. Pass the result to earn() when it ends.
  Duration set_aside(Duration if_hot, double heat) {
    const auto likely = std::chrono::duration_cast<Duration>(if_hot * heat);
    credit_ -= likely;
    return likely;
  }

  void earn(Duration amount) { credit_ = std::min(credit_ + amount, kMostCredit); }
  void spend(Duration amount) { credit_ -= amount; }

 private:
  Duration credit_ = kMostCredit;
  Time last_{};
};

}  // namespace stanch
