// How new spans get their addresses: from the stock where they should be shared, and otherwise as anonymous memory.
#include "base/aging_parameters.h"
#include "base/pressure.h"
#include "policies/heap/heap.h"
#include "policies/heap/sharing.h"
#include "uffd/gate.h"

namespace stanch {
namespace {

/// A larger object is likely a reservation that the program will never fill, and not worth its disk blocks.
constexpr size_t kLargestStocked = kGiB;

size_t chunk_of(const std::byte* address) { return (address_of(address) - heap_range.base) / kChunkSize; }

}  // namespace

Birth Heap::birth_of(const Pool& pool, size_t size) const {
  if (pool.holds_samples || pool.stays_private || !may_share_objects_of(pool.largest_object()))
    return Birth::kAnonymous;
  const size_t filled = pressure::leaves_objects_untouched() ? 0 : size;
  const bool overflows =
      pool.promoted ? pressure::overflows(filled) : pressure::overflows() || pressure::endangers(filled);
  const bool grows = pool.span_bytes + size + pool.peak_bytes / 16 > pool.peak_bytes &&
                     (pool.span_bytes + size > pool.peak_bytes || now() - pool.grew_at.load() < options.stale);
  return birth_for(stock_.supply.load(std::memory_order_relaxed), overflows,
                   pool.promoted && pool.is_proved_cold && grows);
}

bool Heap::await_stock(StockWait& wait) {
  const std::optional<uint32_t> answers = std::exchange(wait.answers, std::nullopt);
  if (!answers) return false;
  if constexpr (kChecksInvariants) lock_order::check_may_wait(LockRank::kKeeper);
  if (has_supply()) wait_while_equal(stock_.answers, *answers, wait.deadline - now());
  return true;
}

Heap::Place Heap::take_place(const Pool& pool, size_t size, size_t alignment, StockWait* put_off) {
  StockWait own_wait;
  StockWait& wait = put_off != nullptr ? *put_off : own_wait;
  // A thread that is forking has made everything private, and its handlers may still allocate.
  while (!mutex_.is_held_for_fork()) {
    const Birth birth = birth_of(pool, size);
    if (birth == Birth::kAnonymous) break;
    if (std::byte* found = stock_.ranges.take(size, alignment)) {
      note_taken_from_stock(birth, size);
      return {{found, size}, &stock_.ranges};
    }
    if (size > kLargestStocked || alignment > kLargestStocked) break;
    stock_.shortage = std::max(stock_.shortage, round_up(size + alignment - kBlockSize, kChunkSize));
    if (wait.deadline == Time{}) wait.deadline = now() + parameters::kWaitForKeeper;
    stock_.is_overdue = stock_.is_overdue || now() >= wait.deadline;
    const uint32_t answers = stock_.answers.load();
    ring();
    // Only a span that could cost the host its life is worth a wait.
    if (stock_.is_overdue || birth != Birth::kOverflow) {
      count(Counter::kOverdueBytes, size);
      break;
    }
    wait.answers = answers;
    if (put_off != nullptr) return {};
    mutex_.unlock();
    await_stock(wait);
    mutex_.lock();
  }
  return {{space_.take(size, alignment), size}, &space_.gaps()};
}

Heap::Place Heap::take_place_at(const Pool& pool, PageRange range) {
  const Birth birth = birth_of(pool, range.size);
  if (birth == Birth::kAnonymous || mutex_.is_held_for_fork())
    return space_.take_at(range) ? Place{range, &space_.gaps()} : Place{};
  if (!stock_.ranges.take_at(range)) return {};
  note_taken_from_stock(birth, range.size);
  return {range, &stock_.ranges};
}

void Heap::note_taken_from_stock(Birth birth, size_t bytes) {
  count(birth == Birth::kCold ? Counter::kBornColdBytes : Counter::kOverflowBytes, bytes);
  stock_.taken += bytes;
  if (stock_.ranges.bytes() < stock_.low_mark) ring();
}

Segment*& Heap::segment_of_stock(const std::byte* address) { return stock_.segment_of_chunk[chunk_of(address)]; }

void Heap::note_origin(Span& span, const Place& place) {
  if (place.source != &stock_.ranges) return;
  span.run.segment = segment_of_stock(span.run.range.begin);
  span.run.file_backed = true;
  span.run.mark_shared();
  // A fork that could not take the heap's lock may have looked for shared spans a moment ago. So may a first io_uring.
  if (gate::is_closed() || !may_share_objects_of(span.pool->largest_object())) sharing::make_private(span.run.range);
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
