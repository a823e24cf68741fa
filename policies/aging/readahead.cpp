#include "policies/aging/readahead.h"

#include <algorithm>

#include "base/aging_parameters.h"
#include "base/counters.h"

namespace stanch {
namespace {

/// A verdict is due after this many waits for the disk.
constexpr long kWaitsForVerdict = 12;
/// A wait costs several times as much with readahead, so it must spare the host this many others.
constexpr long kLeastFaultsPerWait = 5;
/// A fault on a read maps this many cached pages. So with the kernel's default window of 32 pages, a scan that only
/// reads has no more than two faults for each wait.
constexpr long kPagesPerReadFault = 16;
/// A scan has ended once it has read nothing for this long.
constexpr Duration kScanTimeout = 60ms;

}  // namespace

void Readahead::advise(int advice) {
  Vector<PageRange> ranges;
  for (const Span& span : state_.file_backed) {
    if (!span.run.exempt) ranges.push_back(span.run.range);
  }
  // Neighbours are advised together, or their one mapping would be split and joined again for each.
  std::ranges::sort(ranges, {}, &PageRange::begin);
  for (size_t index = 0; index < ranges.size();) {
    PageRange row = ranges[index++];
    for (; index < ranges.size() && ranges[index].begin == row.end(); ++index) row.size += ranges[index].size;
    sys::advise(row, advice);
  }
}

bool Readahead::has_paid() const {
  const bool maps_what_it_read = tally_.faults * kPagesPerReadFault * 4 >= tally_.pages_read * 3;
  return tally_.faults >= kLeastFaultsPerWait * tally_.waits ||
         (!gauge_.has_just_rewritten() && maps_what_it_read && 4 * tally_.faults >= 7 * tally_.waits);
}

bool Readahead::step() {
  const Time time = now();
  const bool was_idle = time - gauge_.earlier_read() > kScanTimeout;
  const bool has_ended = was_idle && !gauge_.has_read();

  if (!is_on_) {
    const bool is_stalled = gauge_.disk_waits() >= kWaitsForVerdict &&
                            gauge_.disk_waits() * parameters::kColdFaultCost * 4 > gauge_.interval();
    state_.conditions.thrashes = is_stalled && rest_ != 0ns;
    if (!is_stalled || time < next_trial_) return false;
    count(Counter::kReadaheads);
    advise(MADV_NORMAL);
    tally_ = {};
    state_.conditions.thrashes = false;
    return is_on_ = is_on_trial_ = true;
  }

  if (gauge_.has_read()) {
    if (was_idle) advise(MADV_NORMAL);  // For the spans that have joined the file since the last scan.
    tally_.faults += gauge_.faults();
    tally_.waits += gauge_.disk_waits();
    tally_.pages_read += static_cast<long>(gauge_.pages_read());
  }
  const bool has_verdict = tally_.waits >= kWaitsForVerdict || tally_.faults >= 100 * kWaitsForVerdict;
  const bool has_failed = has_verdict && !has_paid();
  if (has_verdict) {
    rest_ = has_failed ? std::clamp<Duration>(2 * rest_, 25ms, 400ms) : 0ns;
    next_trial_ = time + rest_;
    tally_ = {};
    is_on_trial_ = false;
  }
  // Past the allowance a collector will soon scan again, and what is read in vain is soon dropped.
  if (has_failed || (!state_.conditions.overflows() && has_ended)) {
    advise(MADV_RANDOM);
    if (!state_.conditions.overflows()) state_.disk.drop_cache_of_holes();
    is_on_ = false;
  }
  return is_on_ && is_on_trial_ && !has_ended;
}

}  // namespace stanch
