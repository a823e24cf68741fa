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
    const Duration share = last_ != Time{} ? (now - last_) / 100 : 0ns;
    last_ = now;
    earn(share);
    owed_for_returns_ = std::max(owed_for_returns_ - share, 0ns);
  }

  /// Reading pages back has an account of its own, so that it never holds up a site whose pages stay away. The debt is
  /// capped at what `longest_wait` repays.
  void spend_on_returns(Duration amount, Duration longest_wait) {
    owed_for_returns_ = std::min(owed_for_returns_ + amount, kMostCredit + longest_wait / 100);
  }
  [[nodiscard]] bool owes_for_returns() const { return owed_for_returns_ > kMostCredit; }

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
  Duration owed_for_returns_{};
  Time last_{};
};

}  // namespace stanch
