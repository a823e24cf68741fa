// From what has been measured to a verdict. It reads no clock and makes no system call.
#pragma once

#include "base/forecast.h"
#include "base/verdict.h"

namespace stanch::health {

/// Rates are in bytes a second.
struct Facts {
  std::optional<Forecast::Growth> growth;      ///< Of anonymous memory together with what is out of RAM.
  std::optional<Forecast::Growth> ram_growth;  ///< Of anonymous memory alone.
  uint64_t ram_bytes = 0;
  uint64_t held_bytes = 0;
  Verdict::Cause cause{};  ///< Why what grows in RAM is there, if it does.
  bool is_observing = false;
  bool can_overflow = false;  ///< Whether new memory from malloc can be born in the spill file.

  uint64_t limit = 0;
  uint64_t headroom = 0;
  uint64_t disk_room = 0;
  Verdict::Cause disk_trouble{};  ///< Why there is no more room than that, once it is used.
  std::optional<double> seconds_of_disk;

  // What the other processes under the same limit add.
  double others_growth = 0;
  double others_ram_growth = 0;
  uint64_t others_most_held = 0;

  std::optional<Duration> thrashed_for;
  Duration period{};
};

/// How fast the process takes memory that nothing can ever move out of RAM. It leaves out the other processes.
double unavoidable_growth(const Facts& facts);
/// Whether so little is left under the limit that a process which cannot be held must make way.
bool is_near_limit(const Facts& facts);

Verdict judge(const Facts& facts);

}  // namespace stanch::health
