#include "base/forecast.h"

#include <algorithm>

#include "base/pages.h"

namespace stanch {
namespace {

constexpr int64_t kWindows = 4;

double seconds_in(Duration duration) { return std::chrono::duration<double>(duration).count(); }

/// Less than this over four windows is taken for noise.
double least_gain(size_t scale, uint64_t size) {
  return static_cast<double>(scale == 0 ? std::max<uint64_t>(kMiB / 2, size / 512)
                                        : std::max<uint64_t>(4 * kMiB, size / 64));
}

}  // namespace

void Forecast::note(uint64_t bytes, Time now, Duration period) {
  if (shortest_window_ == 0ns) began_ = now, shortest_window_ = std::max<Duration>(period / 8, 250ms);
  for (size_t index = 0; index < scales_.size(); ++index) {
    Scale& scale = scales_[index];
    const int64_t windows = (now - began_) / window_of(index);
    // A window with no reading had no growth to cause one.
    for (int64_t ended = std::min(windows - scale.windows, kWindows + 1); ended > 0; --ended) {
      std::shift_left(scale.peaks.begin(), scale.peaks.end(), 1);
      scale.peaks.back() = std::exchange(scale.peak, last_);
    }
    if (std::exchange(scale.windows, windows) != windows) scale.peak = 0, scale.rate = measure(index);
    scale.peak = std::max(scale.peak, bytes);
  }
  last_ = bytes;
}

std::optional<double> Forecast::measure(size_t scale) const {
  const auto& peaks = scales_[scale].peaks;
  const auto rise = [&](size_t from, size_t to) {
    return static_cast<double>(peaks[to]) - static_cast<double>(peaks[from]);
  };
  const double gain = rise(0, 3);
  // The last rise must keep up, since a warm-up fades.
  const bool is_even = std::min(rise(0, 1), rise(1, 2)) >= gain / 12 && rise(2, 3) >= gain / 4.5;
  const double rate = gain / 3 / seconds_in(window_of(scale));
  const bool goes_on = scales_[scale].rate && rate >= *scales_[scale].rate / 2 && rise(1, 3) >= gain / 3;
  const bool grows =
      scales_[scale].windows >= kWindows && gain >= least_gain(scale, peaks.back()) && (is_even || goes_on);
  return grows ? std::optional(rate) : std::nullopt;
}

std::optional<Forecast::Growth> Forecast::growth() const {
  std::optional<Growth> found;
  for (size_t scale = scales_.size(); scale-- > 0;) {
    const Scale& recent = scales_[scale];
    const std::optional<double> rate = recent.rate;
    const uint64_t peak = std::max(recent.peaks.back(), recent.peak);
    if (rate && !found) {
      found = {*rate, static_cast<Evidence>(std::min<size_t>(scale, 2)), peak};
    } else if (rate && scale != 0 && *rate > 2 * found->bytes_per_second) {
      found->bytes_per_second = *rate;  // It has become faster.
    } else if (found && recent.windows >= kWindows && scale != 0) {
      // Growth has stopped if these shorter windows would have shown it clearly, and the size has stood still.
      const double expected = found->bytes_per_second * 3 * seconds_in(window_of(scale));
      const auto [least, most] = std::ranges::minmax(recent.peaks);
      if (expected >= 2 * least_gain(scale, peak) && static_cast<double>(std::max(most, peak) - least) < expected / 8)
        found.reset();
    }
  }
  return found;
}

}  // namespace stanch
