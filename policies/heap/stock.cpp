// How new spans get their addresses: from the stock where they should be shared, and otherwise as anonymous memory.
#include "base/pressure.h"
#include "policies/heap/heap.h"
#include "policies/heap/sharing.h"
#include "uffd/gate.h"

namespace stanch {
namespace {

/// A larger object is likely a reservation that the program will never fill, and not worth its disk blocks.
constexpr size_t kLargestStocked = kGiB;

size_t chunk_of(const std::byte* address) { return (address_of(address) - heap_range.base) / kChunkSize; }

/// An anonymous span may never leave RAM. That is worth a short wait, or a long one if it could cost the host its life.
Duration patience() { return pressure::is_tight() ? Duration(5s) : 100ms; }

}  // namespace

bool Heap::wants_shared(const Pool& pool) const {
  const Supply supply = stock_.supply.load(std::memory_order_relaxed);
  if (supply == Supply::kNever || !pool.promoted || pool.stays_private || !may_share_objects_of(pool.largest_object()))
    return false;
  if (pool.prefers_anonymous && !pressure::is_short()) return false;
  return supply == Supply::kAlways || pressure::is_tight();
}

Heap::Place Heap::take_place(const Pool& pool, size_t size, size_t alignment) {
  // A thread that is forking has made everything private, and its handlers may still allocate.
  const auto may_take_stock = [&] { return wants_shared(pool) && !mutex_.is_held_for_fork(); };
  for (const Time deadline = now() + patience(); may_take_stock();) {
    if (std::byte* found = stock_.ranges.take(size, alignment)) {
      note_taken_from_stock(size);
      return {{found, size}, &stock_.ranges};
    }
    if (size > kLargestStocked || alignment > kLargestStocked) break;
    stock_.shortage = std::max(stock_.shortage, round_up(size + alignment - kBlockSize, kChunkSize));
    stock_.is_overdue = stock_.is_overdue || now() >= deadline;
    const uint32_t answers = stock_.answers.load();
    ring();
    if (stock_.is_overdue) {
      count(Counter::kOverdueBytes, size);
      break;
    }
    mutex_.unlock();
    if (stock_.supply != Supply::kNever) wait_while_equal(stock_.answers, answers, deadline - now());
    mutex_.lock();
  }
  return {{space_.take(size, alignment), size}, &space_.gaps()};
}

Heap::Place Heap::take_place_at(const Pool& pool, PageRange range) {
  if (!wants_shared(pool) || mutex_.is_held_for_fork())
    return space_.take_at(range) ? Place{range, &space_.gaps()} : Place{};
  if (!stock_.ranges.take_at(range)) return {};
  note_taken_from_stock(range.size);
  return {range, &stock_.ranges};
}

void Heap::note_taken_from_stock(size_t bytes) {
  stock_.taken += bytes;
  if (stock_.ranges.bytes() < stock_.low_mark) ring();
}

Segment*& Heap::segment_of_stock(const std::byte* address) { return stock_.segment_of_chunk[chunk_of(address)]; }

void Heap::note_origin(Span& span, const Place& place) {
  if (place.source != &stock_.ranges && (place.source != &warm_.ranges || !warm_.is_shared)) return;
  span.run.segment = segment_of_stock(span.run.range.begin);
  span.run.file_backed = true;
  span.run.mark_shared();
  // A fork that could not take the heap's lock may have looked for shared spans a moment ago.
  if (gate::is_closed()) sharing::make_private(span.run.range);
}

void Heap::set_supply(Supply supply) {
  if (stock_.supply.exchange(supply) == supply) return;
  ++stock_.answers;
  wake(stock_.answers);
}

Demand Heap::take_demand() {
  const Lock lock(mutex_);
  return {stock_.ranges.bytes(), std::exchange(stock_.taken, 0), std::exchange(stock_.shortage, 0)};
}

void Heap::answer_demand(size_t low_mark) {
  const Lock lock(mutex_);
  stock_.low_mark = low_mark;
  stock_.is_overdue = false;
  ++stock_.answers;
  wake(stock_.answers);
}

PageRange Heap::take_for_stock(size_t size) {
  const Lock lock(mutex_);
  const PageRange range{space_.take(size, kChunkSize), size};
  if (range.begin == nullptr) return {};
  if (stock_.segment_of_chunk.resize(heap_range.extent / kChunkSize)) return range;
  space_.gaps().put(range);
  return {};
}

void Heap::add_to_stock(PageRange range, Segment& segment) {
  const Lock lock(mutex_);
  std::fill_n(&segment_of_stock(range.begin), range.size / kChunkSize, &segment);
  stock_.ranges.put(range);
}

bool Heap::return_to_stock(Span& span) {
  const Lock lock(mutex_);
  const size_t chunk = chunk_of(span.run.range.begin);
  if (span.is_spent || chunk >= stock_.segment_of_chunk.size() || stock_.segment_of_chunk[chunk] != span.run.segment)
    return false;
  forget(span, stock_.ranges);
  return true;
}

PageRange Heap::take_highest_part(FreeRanges& ranges) {
  const PageRange highest = ranges.highest();
  std::byte* begin = std::max(highest.begin, pointer_at(round_down(address_of(highest.end()) - 1, kChunkSize)));
  const PageRange range{begin, static_cast<size_t>(highest.end() - begin)};
  ranges.take_at(range);
  return range;
}

std::pair<PageRange, Segment*> Heap::take_surplus(size_t kept) {
  const Lock lock(mutex_);
  if (stock_.ranges.bytes() <= kept) return {};
  const PageRange range = take_highest_part(stock_.ranges);
  return {range, segment_of_stock(range.begin)};
}

void Heap::return_addresses(PageRange range) {
  const Lock lock(mutex_);
  space_.gaps().put(range);
}

}  // namespace stanch
