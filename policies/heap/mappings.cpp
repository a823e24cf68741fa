// Spans that stand in for the host's private anonymous mappings.
//
// What the host unmaps is really unmapped. A span that has lost only some of its pages is exempt, and ends with the
// last.
#include <bit>
#include <cstring>

#include "policies/heap/heap.h"

namespace stanch {
namespace {

/// Up to this size, mappings share a span. A span for each would take a record and a block for a few pages.
constexpr size_t kLargestCut = 128 * kKiB;

constexpr size_t kMostVacated = 64 * kMiB;

/// A runtime that wants an aligned chunk maps twice its size and trims both ends. With this, one end is left to trim.
size_t alignment_for(size_t size) {
  return size % kChunkSize == 0 ? kChunkSize : std::clamp(std::bit_ceil(size) / 2, kPageSize, kChunkSize);
}

PageSet pages_in(const Span& span, PageRange range) {
  const PageRange whole = span.run.range;
  std::byte* begin = std::max(range.begin, whole.begin);
  std::byte* end = std::min(range.end(), whole.end());
  PageSet pages;
  if (begin < end)
    pages.insert(static_cast<size_t>(begin - whole.begin) / kPageSize, static_cast<size_t>(end - begin) / kPageSize);
  return pages;
}

}  // namespace

PageRange Heap::take_mapped_pieces(Pool& pool, size_t size, size_t alignment) {
  // Only inside a call to mmap, which could have returned any of those addresses. Until then the host may count on
  // them.
  if (space_.vacated().bytes() >= kMostVacated) space_.map_vacated();
  const Place place = take_place(pool, round_up(size, kBlockSize), std::max(alignment, kBlockSize));
  if (place.range.begin == nullptr || !add_pieces(pool, place)) return {};
  bool is_complete = true;
  for_each_span_in(place.range, [&](Span& span) {
    span.mapped = arena::create<MappedPages>();
    is_complete = is_complete && span.mapped != nullptr;
  });
  // Without their records the pieces are a large object that nobody frees. They are untouched, so they cost no RAM.
  return is_complete ? place.range : PageRange();
}

void Heap::close_open_span(Pool& pool) {
  Span* span = std::exchange(pool.open_span, nullptr);
  if (span == nullptr) return;
  pool.active_bytes -= span->run.range.size;
  enqueue_retired(*span);
}

/// From the top down, as the kernel does, so that mappings whose lower end is trimmed leave no gaps.
std::byte* Heap::cut_mapping(Pool& pool, size_t size, size_t alignment) {
  const auto place_below = [&](std::byte* top) { return pointer_at(round_down(address_of(top) - size, alignment)); };
  std::byte* begin = place_below(pool.newest_mapping.begin);
  const Span* open = pool.open_span;
  if (open == nullptr || open->run.exempt || begin < open->run.range.begin) {
    const size_t span_size = std::max(8 * std::bit_ceil(size), 4 * kBlockSize);
    const PageRange range = take_mapped_pieces(pool, span_size, span_size);
    if (range.begin == nullptr) return nullptr;
    begin = place_below(range.end());
    // Only now, since another thread may have opened one while this one waited for the stock.
    close_open_span(pool);
    pool.open_span = span_of(begin);
    pool.active_bytes += span_size;
    dequeue(*pool.open_span);
    pool.open_span->state = Span::State::kHeld;
  }
  pool.newest_mapping = {begin, size};
  return begin;
}

std::byte* Heap::map(Pool& pool, size_t size) {
  const Lock lock(mutex_);
  const size_t alignment = alignment_for(size);
  const PageRange range{
      size <= kLargestCut ? cut_mapping(pool, size, alignment) : take_mapped_pieces(pool, size, alignment).begin, size};
  if (range.begin == nullptr) return nullptr;
  for_each_span_in(range, [&](Span& span) { span.mapped->live = span.mapped->live | pages_in(span, range); });
  return range.begin;
}

bool Heap::ends_newest_mapping(PageRange range) {
  const Span* span = span_of(range.begin);
  if (span == nullptr || span->mapped == nullptr || span->pool->open_span != span || span->run.exempt) return false;
  const PageRange newest = span->pool->newest_mapping;
  return range.size < newest.size && (range.begin == newest.begin || range.end() == newest.end());
}

bool Heap::trim_newest_mapping(PageRange range) {
  bool is_used_again = false;
  {
    const Lock lock(mutex_);
    if (!ends_newest_mapping(range)) return false;
    is_used_again = range.begin == span_of(range.begin)->pool->newest_mapping.begin;
  }
  if (is_used_again) std::memset(range.begin, 0, range.size);  // Not under the lock, since it may wait for the disk.
  const Lock lock(mutex_);
  if (!ends_newest_mapping(range)) return false;
  Span& span = *span_of(range.begin);
  span.mapped->live = span.mapped->live - pages_in(span, range);
  PageRange& newest = span.pool->newest_mapping;
  newest = {range.begin == newest.begin ? range.end() : newest.begin, newest.size - range.size};
  return true;
}

void Heap::note_mapped_over(PageRange range) {
  const Lock lock(mutex_);
  for_each_span_in(range, [&](Span& span) {
    if (span.mapped == nullptr || span.run.is_unmapped) return;
    MappedPages& pages = *span.mapped;
    pages.replaced = pages.replaced | pages_in(span, range);
    pages.live = (pages.live | pages.replaced) - pages.holes;
  });
}

void Heap::note_unmapped(PageRange range) {
  SpanList doomed;
  {
    const Lock lock(mutex_);
    for_each_span_in(range, [&](Span& span) UNCHECKED_LOCKING {
      if (span.mapped == nullptr || span.run.is_unmapped || !span.run.exempt) return;
      MappedPages& pages = *span.mapped;
      pages.holes = pages.holes | pages_in(span, range);
      pages.live = pages.live - pages.holes;
      if (!pages.live.empty()) return;
      if (span.pool->open_span == &span) close_open_span(*span.pool);
      (PageSet::first(span.run.range.pages()) - pages.holes).for_each_range(span.run.range, [](PageRange rest) {
        sys::raw(SYS_munmap, sys::word(rest.begin), sys::word(rest.size));
      });
      span.run.is_unmapped = true;
      heap_range.has_had_holes = true;
      span.pool->exempt_bytes -= span.run.range.size;
      dequeue(span);
      dispose(span, doomed);
    });
  }
  release_all(doomed);
}

}  // namespace stanch
