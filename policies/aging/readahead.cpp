#include "policies/aging/readahead.h"

#include <algorithm>

#include "base/counters.h"

namespace stanch {
namespace {

/// This many touched pages in a row are a scan, and not one large object or luck.
constexpr size_t kScanPages = 24;
/// A scan has ended once it has read nothing for this long.
constexpr Duration kScanTimeout = 60ms;
/// After this much reading, readahead is turned off to see whether the host still reads in order.
constexpr Duration kTrustedFor = 1s;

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

void Readahead::consider(const Span& span, const PageSet& touched) {
  size_t longest = 0;
  touched.for_each_stretch([&](PageSet::Stretch stretch) { longest = std::max(longest, stretch.count); });
  if (is_on_ || longest < std::min(kScanPages, span.run.range.pages())) return;
  count(Counter::kReadaheads);
  advise(MADV_NORMAL);
  is_on_ = true;
  reading_for_ = {};
  last_read_ = now();
}

bool Readahead::step(Duration since_last) {
  if (!is_on_) return false;
  if (gauge_.has_read()) {
    // The spans that have joined the file since the last scan are read ahead too.
    if (now() - std::exchange(last_read_, now()) > kScanTimeout) advise(MADV_NORMAL);
    reading_for_ += since_last;
  }
  // Past the allowance a collector will soon scan again, and what is read in vain is soon dropped.
  if (reading_for_ < kTrustedFor && (state_.conditions.overflows() || now() - last_read_ < kScanTimeout)) return false;
  advise(MADV_RANDOM);
  state_.disk.drop_cache_of_holes();
  is_on_ = false;
  return true;
}

}  // namespace stanch
