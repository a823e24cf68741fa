// Monotonic time, read without libc, whose clock_gettime another preload may replace with one that allocates.
#pragma once

#include <chrono>
#include <ctime>

namespace stanch {

using Duration = std::chrono::nanoseconds;
/// A reading of CLOCK_MONOTONIC.
using Time = std::chrono::nanoseconds;
using namespace std::chrono_literals;

/// Finds the vDSO. Until it is called, reading a clock is a system call.
void init_clock();

Duration read_clock(clockid_t clock);
inline Time now() { return read_clock(CLOCK_MONOTONIC); }
void sleep_for(Duration duration);

constexpr timespec to_timespec(Duration duration) {
  const long count = duration.count() > 0 ? duration.count() : 0;
  return {count / 1'000'000'000, count % 1'000'000'000};
}
constexpr Duration to_duration(timespec time) { return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec); }

}  // namespace stanch
