// Whether the process as a whole is growing, by its anonymous memory. Any thread may ask.
#pragma once

#include <cstdint>

#include "base/clock.h"
#include "base/forecast.h"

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

 private:
  Time window_began_{};
  uint64_t start_ = 0;
  uint64_t peak_ = 0;
  uint64_t peak_one_window_ago_ = 0;

  uint64_t last_gain_ = 0;
  unsigned windows_ = 0;
};

/// How many readings in a row have set a new high in this process's memory. It is 0 while the process is not growing.
unsigned steps();
/// Whether the process needs a closer look: it has a streak, or its growth would soon take it to its limit.
bool is_suspect();

/// In RAM or in swap, at the last reading.
uint64_t anonymous_bytes();
/// What lives in the spill file, whether or not it has been written yet.
uint64_t bytes_in_files();
/// What spilling, merging, cyclic buffers and reclaiming have saved, roughly.
uint64_t bytes_out_of_ram();

struct Forecasts {
  std::optional<Forecast::Growth> all;  ///< With what is in the spill file.
  std::optional<Forecast::Growth> anonymous;
};
/// For the keeper.
Forecasts forecasts();

/// Takes a reading if one is due. The first is for a thread with descriptors of its own, the second for host threads
/// inside the runtime.
void refresh();
void refresh_from_host();

}  // namespace stanch::process_growth
