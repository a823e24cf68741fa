#include "policies/heap/free_ranges.h"

#include "base/arena.h"

namespace stanch {

std::byte* FreeRanges::take(size_t size, size_t alignment) {
  // The best fit may be misaligned. After a few of those, skip to the sizes that always fit.
  int misfits = 0;
  for (auto gap = by_size_.lower_bound({size, nullptr}); gap != by_size_.end();) {
    std::byte* start = pointer_at(round_up(address_of(gap->range.begin), alignment));
    if (start + size <= gap->range.end()) {
      cut(*gap, {start, size});
      return start;
    }
    gap = ++misfits < 16 ? std::next(gap) : by_size_.lower_bound({size + alignment - kBlockSize, nullptr});
  }
  return nullptr;
}

FreeRanges::Gap* FreeRanges::gap_at_or_before(std::byte* address) {
  const auto after = by_address_.upper_bound(address);
  return after != by_address_.begin() ? &*std::prev(after) : nullptr;
}

std::byte* FreeRanges::free_until(std::byte* address) {
  const Gap* gap = gap_at_or_before(address);
  return gap != nullptr ? std::max(gap->range.end(), address) : address;
}

bool FreeRanges::take_at(PageRange range) {
  if (free_until(range.begin) < range.end()) return false;
  cut(*gap_at_or_before(range.begin), range);
  return true;
}

void FreeRanges::cut(Gap& gap, PageRange range) {
  const PageRange whole = gap.range;
  remove(gap);
  put({whole.begin, static_cast<size_t>(range.begin - whole.begin)});
  put({range.end(), static_cast<size_t>(whole.end() - range.end())});
}

void FreeRanges::remove(Gap& gap) {
  by_address_.erase(by_address_.iterator_to(gap));
  by_size_.erase(by_size_.iterator_to(gap));
  bytes_ -= gap.range.size;
  arena::destroy(&gap);
}

void FreeRanges::put(PageRange range) {
  if (range.size == 0) return;
  if (Gap* before = gap_at_or_before(range.begin); before != nullptr && before->range.end() == range.begin) {
    range = {before->range.begin, before->range.size + range.size};
    remove(*before);
  }
  if (const auto after = by_address_.find(range.end()); after != by_address_.end()) {
    range.size += after->range.size;
    remove(*after);
  }
  Gap* gap = arena::create<Gap>();
  if (gap == nullptr) return;  // The addresses are lost, but they hold no memory.
  gap->range = range;
  bytes_ += range.size;
  by_address_.insert(*gap);
  by_size_.insert(*gap);
}

}  // namespace stanch
