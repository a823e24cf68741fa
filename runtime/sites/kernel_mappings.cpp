#include "runtime/sites/kernel_mappings.h"

namespace stanch {

bool KernelMappings::add(Site& site, PageRange range) {
  constexpr size_t kMostRecords = 1 << 15;
  remove(range);  // Whatever was there has been unmapped unseen.
  Record* record = count_ < kMostRecords ? arena::create<Record>(site, range) : nullptr;
  if (record == nullptr) return false;
  records_.insert(*record);
  ++count_;
  bytes_ += range.size;
  site.tally.bytes += range.size;
  ++site.tally.samples;
  return true;
}

void KernelMappings::remove(PageRange range) {
  for (auto record = records_.upper_bound(range.begin); record != records_.end() && record->range.overlaps(range);) {
    const PageRange whole = record->range;
    const PageRange before{whole.begin, static_cast<size_t>(std::max(range.begin, whole.begin) - whole.begin)};
    const PageRange after{range.end(), static_cast<size_t>(std::max(range.end(), whole.end()) - range.end())};
    // The records do not overlap, so one that shrinks keeps its place.
    record->range = before.size >= after.size ? before : after;
    record->site.tally.bytes -= whole.size - record->range.size;
    bytes_ -= whole.size - record->range.size;
    if (record->range.size != 0) {
      ++record;
      continue;
    }
    --record->site.tally.samples;
    --count_;
    record = records_.erase_and_dispose(record, arena::Destroy{});
  }
}

Site* KernelMappings::site_in(PageRange range) {
  const auto record = records_.upper_bound(range.begin);
  return record != records_.end() && record->range.overlaps(range) ? &record->site : nullptr;
}

}  // namespace stanch
