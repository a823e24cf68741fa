// The time that a mechanism may take: an allowance, and then a share of the host's own.
#pragma once

#include <algorithm>

#include "base/clock.h"
#include "base/sys.h"

namespace stanch {

class TimeBudget {
 public:
  TimeBudget(Time start, Duration allowance, int percent) : start_(start), allowance_(allowance), percent_(percent) {}
  /// A budget that grows with the process's processor time. If it grew with the clock, waiting for a busy machine would
  /// count as the host's work.
  static TimeBudget by_processor_time(Duration allowance, int percent) {
    TimeBudget budget(processor_time(CLOCK_PROCESS_CPUTIME_ID), allowance, percent);
    budget.is_by_processor_time_ = true;
    return budget;
  }

  void charge(Duration cost) { spent_ += cost; }
  void advance() {
    const Time time = is_by_processor_time_ ? processor_time(CLOCK_PROCESS_CPUTIME_ID) : now();
    const Duration earned = allowance_ + std::max(time - start_ - spent_, 0ns) / 100 * percent_;
    percent_used_ = static_cast<unsigned>(std::min<int64_t>(spent_ / (earned / 100), 1000));
    // What an idle host has earned is not saved up for a burst.
    if (earned - spent_ > allowance_ + kMostSaved) {
      start_ = time - kMostSaved * 100 / percent_;
      spent_ = {};
    }
  }
  [[nodiscard]] unsigned percent_used() const { return percent_used_; }

  /// Charges for a scope, by the thread's processor time, so that a busy machine does not use the budget up.
  class Charge {
   public:
    explicit Charge(TimeBudget& budget) : budget_(budget) {}
    Charge(const Charge&) = delete;
    Charge& operator=(const Charge&) = delete;
    ~Charge() {
      budget_.charge(processor_time(CLOCK_THREAD_CPUTIME_ID) - began_);
      budget_.advance();
    }

   private:
    TimeBudget& budget_;
    Duration began_ = processor_time(CLOCK_THREAD_CPUTIME_ID);
  };

 private:
  static constexpr Duration kMostSaved = 2s;

  /// Not through the vDSO, whose own system call a tracing filter would trap.
  static Duration processor_time(clockid_t clock) {
    timespec time{};
    return sys::call(SYS_clock_gettime, clock, &time) ? to_duration(time) : now();
  }

  Time start_;
  Duration allowance_;
  int percent_;
  bool is_by_processor_time_ = false;
  Duration spent_{};
  unsigned percent_used_ = 0;
};

}  // namespace stanch
