// How the warm stock passes from the keeper to new spans.
#include "policies/heap/heap.h"

namespace stanch {

Heap::Place Heap::take_warm_place(const Pool& pool, size_t size) {
  if (!pool.promoted || wants_shared(pool) != warm_.is_shared || mutex_.is_held_for_fork()) return {};
  warm_.asked += size;
  std::byte* found = warm_.ranges.take(size, size);
  if (found == nullptr) return {};
  count(Counter::kBornWarmBytes, size);
  counter(Counter::kWarmBytes) = warm_.ranges.bytes();
  if (warm_.is_shared) note_taken_from_stock(size);
  if (warm_.ranges.bytes() < warm_.low_mark) ring();
  return {{found, size}, &warm_.ranges};
}

Demand Heap::take_warm_demand(bool shared, size_t low_mark) {
  const Lock lock(mutex_);
  if (warm_.ranges.bytes() == 0) warm_.is_shared = shared;
  warm_.low_mark = low_mark;
  return {warm_.ranges.bytes(), std::exchange(warm_.asked, 0)};
}

std::pair<PageRange, Segment*> Heap::take_to_warm() {
  const Lock lock(mutex_);
  std::byte* found = warm_.is_shared ? stock_.ranges.take(kChunkSize, kChunkSize) : space_.take(kChunkSize, kChunkSize);
  if (found == nullptr) return {};
  return {{found, kChunkSize}, warm_.is_shared ? segment_of_stock(found) : nullptr};
}

void Heap::add_warm(PageRange range) {
  const Lock lock(mutex_);
  warm_.ranges.put(range);
  counter(Counter::kWarmBytes) = warm_.ranges.bytes();
}

std::pair<PageRange, Segment*> Heap::take_to_cool() {
  const Lock lock(mutex_);
  if (warm_.ranges.bytes() == 0) return {};
  const PageRange range = take_highest_part(warm_.ranges);
  counter(Counter::kWarmBytes) = warm_.ranges.bytes();
  return {range, warm_.is_shared ? segment_of_stock(range.begin) : nullptr};
}

}  // namespace stanch
