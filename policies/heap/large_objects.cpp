// Objects too large for a slot. Each is a row of spans, cut where chunks meet, so that its parts age separately.
#include "policies/heap/heap.h"

namespace stanch {
namespace {

using State = Span::State;

constexpr size_t kMostSpareBytes = 64 * kMiB;

/// `visit` may release the piece.
template <class Visit>
void for_each_piece(PageRange object, Visit visit) {
  for (std::byte* at = object.begin; at < object.end();) {
    Span& piece = *span_of(at);
    at = piece.run.range.end();
    visit(piece);
  }
}

PageRange extent_of(const Span& first) { return {first.run.range.begin, first.capacity}; }

bool fits_snugly(size_t size, size_t capacity) { return size <= capacity && round_up(size, kBlockSize) > capacity / 2; }

}  // namespace

bool Heap::add_pieces(Pool& pool, const Place& place) {
  const PageRange range = place.range;
  for (std::byte* at = range.begin; at < range.end();) {
    std::byte* end = std::min(range.end(), pointer_at(round_down(address_of(at), kChunkSize) + kChunkSize));
    if (make_span(&pool, {at, static_cast<size_t>(end - at)}) == nullptr) {
      for_each_piece({range.begin, static_cast<size_t>(at - range.begin)},
                     [&](Span& piece) UNCHECKED_LOCKING { forget(piece, *place.source); });
      place.source->put({at, static_cast<size_t>(range.end() - at)});
      return false;
    }
    at = end;
  }
  for_each_piece(range, [&](Span& piece) UNCHECKED_LOCKING {
    note_origin(piece, place);
    enqueue_retired(piece);
  });
  return true;
}

Allocation Heap::allocate_large(Pool& pool, size_t size, size_t alignment, StockWait* put_off) {
  const Lock lock(mutex_);
  if (Span* spare = take_spare(pool, size, alignment)) {
    for_each_piece(extent_of(*spare), [&](Span& piece) UNCHECKED_LOCKING {
      move_to_pool(piece, &pool);
      enqueue_retired(piece);
    });
    spare->object_size = size;
    note_handed_out(*spare, 1, spare->capacity);
    return {spare->run.range.begin, false};
  }

  // On a chunk's boundary, an object of whole chunks takes its page tables with it when it is spilled.
  const size_t capacity = round_up(size, kBlockSize);
  const Place place =
      take_place(pool, capacity, std::max(alignment, capacity % kChunkSize == 0 ? kChunkSize : kBlockSize), put_off);
  const PageRange range = place.range;
  if (range.begin == nullptr || !add_pieces(pool, place)) return {};
  Span& first = *span_of(range.begin);
  first.object_size = size;
  first.capacity = capacity;
  note_handed_out(first, 1, capacity);
  return {range.begin, true};
}

bool Heap::resize_large(Span& first, size_t size) {
  const Lock lock(mutex_);
  if (size > first.capacity) {
    const PageRange more{extent_of(first).end(), round_up(size, kBlockSize) - first.capacity};
    const Place place = take_place_at(*first.pool, more);
    if (place.range.begin == nullptr || !add_pieces(*first.pool, place)) return false;
    first.capacity += more.size;
  }
  if (!fits_snugly(size, first.capacity)) return false;
  first.object_size = size;
  first.serial = ++last_serial_;
  return true;
}

void Heap::reassign_large(Span& first, Pool& pool) {
  const Lock lock(mutex_);
  // The keeper reads the pool of a span that ages, and a pool that it has seen is never discarded.
  if (first.pool->watched) return;
  for_each_piece(extent_of(first), [&](Span& piece) UNCHECKED_LOCKING {
    dequeue(piece);
    move_to_pool(piece, &pool);
    enqueue_retired(piece);
  });
}

void Heap::free_large(Span& first) {
  SpanList doomed;
  {
    const Lock lock(mutex_);
    end_large(first, doomed);
  }
  release_all(doomed);
}

void Heap::end_large(Span& first, SpanList& doomed) {
  if (std::exchange(first.object_size, 0) == 0 || keep_as_spare(first)) return;
  for_each_piece(extent_of(first), [&](Span& piece) UNCHECKED_LOCKING {
    dequeue(piece);
    dispose(piece, doomed);
  });
}

bool Heap::keep_as_spare(Span& first) {
  size_t spare_bytes = first.capacity;
  for (const Spare& spare : spares_) spare_bytes += spare.first->capacity;
  // Only the keeper trims spares, so without one they would stay for good.
  bool keep = has_keeper_ && !first.is_spent && !spares_.full() && spare_bytes <= kMostSpareBytes;
  for_each_piece(extent_of(first), [&](const Span& piece) {
    const Run& run = piece.run;
    keep = keep && piece.state == State::kRetired && (!run.file_backed || (run.shared && !piece.was_claimed)) &&
           !run.exempt;
  });
  if (!keep) return false;
  for_each_piece(extent_of(first), [&](Span& piece) UNCHECKED_LOCKING {
    dequeue(piece);
    piece.state = State::kSpare;
    move_to_pool(piece, nullptr);
  });
  spares_.push_back({&first, now()});
  return true;
}

Span* Heap::take_spare(const Pool& pool, size_t size, size_t alignment) {
  for (Spare& spare : spares_) {
    Span* first = spare.first;
    if (!fits_snugly(size, first->capacity) || address_of(first->run.range.begin) % alignment != 0) continue;
    bool suits = true;
    for_each_piece(extent_of(*first), [&](const Span& piece) {
      suits = suits && !(piece.run.file_backed && (pool.stays_private || !pool.watched));
    });
    if (!suits) continue;
    spares_.erase_unordered(spare);
    return first;
  }
  return nullptr;
}

void Heap::trim_spares(Time time) {
  SpanList doomed;
  {
    const Lock lock(mutex_);
    for (size_t index = spares_.size(); index-- > 0;) {
      if (spares_[index].freed >= time) continue;
      for_each_piece(extent_of(*spares_[index].first), [&](Span& piece) UNCHECKED_LOCKING { dispose(piece, doomed); });
      spares_.erase_unordered(spares_[index]);
    }
  }
  release_all(doomed);
}

}  // namespace stanch
