// Reading ahead of a scan of spilled pages. For the keeper alone.
//
// Segments are mapped for random access, so that one touch costs one page. While the host waits for the disk much of
// the time, the kernel's own readahead is tried, and it stays on for as long as most faults find their page cached.
#pragma once

#include "policies/aging/gauge.h"

namespace stanch {

class Readahead {
 public:
  Readahead(KeeperState& state, const Gauge& gauge) : state_(state), gauge_(gauge) {}

  /// Returns true while a trial is under way, which calls for a short tick.
  bool step();
  [[nodiscard]] bool is_on() const { return is_on_; }

 private:
  struct Tally {
    long faults = 0;
    long waits = 0;
    long pages_read = 0;
  };

  void advise(int advice);
  [[nodiscard]] bool has_paid() const;

  KeeperState& state_;
  const Gauge& gauge_;
  bool is_on_ = false;
  bool is_on_trial_ = false;
  Tally tally_;      ///< Since the last verdict.
  Duration rest_{};  ///< Doubles with each trial that fails.
  Time next_trial_{};
};

}  // namespace stanch
