#include "policies/heap/span.h"

namespace stanch {

PageSet Span::live_pages() const {
  if (mapped != nullptr) return mapped->live;
  if (is_large()) return PageSet::first(run.range.pages());
  const size_t used_pages = round_up(size_t{slots} * slot_size, kPageSize) / kPageSize;
  PageSet live;
  for (size_t page = 0; page < used_pages; ++page) {
    const size_t first = slot_of(run.range.page(page));
    const size_t last = std::min<size_t>(slot_of(run.range.page(page + 1) - 1), slots - 1);
    for (size_t word = first / 64; word <= last / 64; ++word) {
      uint64_t on_page = ~uint64_t{0};
      if (word == first / 64) on_page &= ~uint64_t{0} << (first % 64);
      if (word == last / 64) on_page &= ~uint64_t{0} >> (63 - last % 64);
      if ((~freed.peek(word) & on_page) != 0) {
        live.insert(page);
        break;
      }
    }
  }
  return live;
}

void Span::mark_live_bytes(std::span<PageMask> masks) const {
  for (size_t word = 0; word < words(); ++word) {
    for (uint64_t live = ~freed.peek(word); live != 0; live &= live - 1) {
      const size_t index = word * 64 + static_cast<size_t>(std::countr_zero(live));
      if (index >= slots) return;
      for (size_t at = index * slot_size, end = at + slot_size; at < end; at = round_down(at, kPageSize) + kPageSize) {
        masks[at / kPageSize].insert(at % kPageSize, std::min(end - at, kPageSize - at % kPageSize));
      }
    }
  }
}

}  // namespace stanch
