// The time that a mechanism may take: an allowance, and then a share of the host's own. Plain logic, but for Charge.
#pragma once

#include <algorithm>

#include "base/clock.h"

namespace stanch {

class TimeBudget {
 public:
  TimeBudget(Time start, Duration allowance, int percent) : start_(start), allowance_(allowance), percent_(percent) {}

  void charge(Duration cost) { spent_ += cost; }
  void advance(Time time) {
    const Duration earned = allowance_ + std::max(time - start_ - spent_, 0ns) / 100 * percent_;
    percent_used_ = static_cast<unsigned>(std::min<int64_t>(spent_ / (earned / 100), 1000));
    // What an idle host has earned is not saved up for a burst.
    if (earned - spent_ > allowance_ + kMostSaved) {
      start_ = time - kMostSaved * 100 / percent_;
      spent_ = {};
    }
  }
  [[nodiscard]] unsigned percent_used() const { return percent_used_; }

  /// Charges for a scope.
  class Charge {
   public:
    explicit Charge(TimeBudget& budget) : budget_(budget) {}
    Charge(const Charge&) = delete;
    Charge& operator=(const Charge&) = delete;
    ~Charge() {
      const Time time = now();
      budget_.charge(time - began_);
      budget_.advance(time);
    }

   private:
    TimeBudget& budget_;
    Time began_ = now();
  };

 private:
  static constexpr Duration kMostSaved = 2s;

  Time start_;
  Duration allowance_;
  int percent_;
  Duration spent_{};
  unsigned percent_used_ = 0;
};

}  // namespace stanch
