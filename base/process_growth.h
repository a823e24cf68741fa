// Whether the process as a whole is growing, by its anonymous memory. Any thread may ask.
#pragma once

#include <cstdint>

#include "base/clock.h"

namespace stanch::process_growth {

/// Counts the readings in a row at which memory was still setting new highs. Plain logic.
class Climb {
 public:
  void note(uint64_t bytes, Time now, Duration period);
  /// 0 once a period has passed with no new high.
  [[nodiscard]] unsigned steps() const { return steps_; }

 private:
  uint64_t high_ = 0;
  Time last_step_{};
  unsigned steps_ = 0;
};

/// Follows growth over windows of several periods, to tell a leak from a warm-up, which slows down. Plain logic.
class Streak {
 public:
  void note(uint64_t bytes, Time now, Duration period);
  /// It has gone on for long enough to be worth a closer look.
  [[nodiscard]] bool is_suspect() const;
  [[nodiscard]] bool is_sustained() const;

 private:
  Time window_began_{};
  uint64_t start_ = 0;
  uint64_t peak_ = 0;
  uint64_t peak_one_window_ago_ = 0;
  uint64_t late_gain_ = 0;  ///< In the last two windows.
  uint64_t last_gain_ = 0;
  unsigned windows_ = 0;
};

/// As the two above say of this process.
unsigned steps();
bool is_suspect();
bool is_sustained();

/// Takes a reading if one is due. The first is for a thread with descriptors of its own, the second for host threads
/// inside the runtime.
void refresh();
void refresh_from_host();

}  // namespace stanch::process_growth
