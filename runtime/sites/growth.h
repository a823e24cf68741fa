// Decides from a site's live samples whether its live bytes keep growing. Plain logic, with no locks or clocks.
#pragma once

#include <algorithm>

#include "base/clock.h"
#include "base/pages.h"

namespace stanch {

class Growth {
 public:
  /// What a site allocates before its promotion stays in RAM, so one that takes this much is promoted at once.
  static uint64_t flood_for(Duration stale) {
    return kMiB * static_cast<uint64_t>(std::clamp<int64_t>(stale / 1s, 1, 16));
  }

  /// Called as each sample is added. True if the site should be promoted.
  bool observe(uint32_t samples, uint64_t bytes, Time now, Duration stale, uint64_t flood) {
    if (samples <= std::max(peak_samples_ / 2, 1U)) {
      began_ = now;
      baseline_ = bytes;
      late_peaks_ = 0;
    }
    const bool new_peak = samples > peak_samples_;
    if (new_peak || began_ == now) peak_samples_ = samples;
    if (!new_peak || samples == 1) return false;

    // What is built in one burst and then kept is not a leak, so growth counts only once it has gone on for a while.
    const Duration age = now - began_;
    if (age < stale / 8) {
      baseline_ = bytes;
    } else {
      ++late_peaks_;
    }
    if (bytes <= known_peak_ && age < 2 * stale) return false;
    return (samples >= 4 && bytes >= flood) || (samples >= 3 && bytes >= 4 * flood) ||
           (late_peaks_ >= 4 && bytes >= std::max(baseline_ + baseline_ / 4, kLeastBytes));
  }

  /// The site reached `peak` bytes and then emptied. Doing so again is no sign of a leak.
  void note_emptied(uint64_t peak) {
    const uint64_t known_peak = peak + peak / 2;
    *this = {};
    known_peak_ = known_peak;
  }

 private:
  static constexpr uint64_t kLeastBytes = 128 * kKiB;

  Time began_{};
  uint64_t baseline_ = 0;
  uint64_t known_peak_ = 0;
  uint32_t peak_samples_ = 0;
  uint32_t late_peaks_ = 0;
};

}  // namespace stanch
