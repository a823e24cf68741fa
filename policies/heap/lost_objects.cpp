// What the heap does with objects that a scan has found unreachable.
#include "policies/heap/census.h"
#include "policies/heap/heap.h"

namespace stanch {
namespace {

/// The keeper decides when to scan, and a fast leak would get far ahead in one of its ticks.
constexpr size_t kBytesForEachRing = 4 * kMiB;

PageRange addresses_of(const Span& span) {
  return span.is_large() ? PageRange{span.run.range.begin, span.capacity} : span.run.range;
}

void note_saved(Pool& pool, size_t bytes) {
  pool.losses.saved_bytes += bytes;
  count(pool.losses.is_cyclic ? Counter::kReusedBytes : Counter::kReclaimedBytes, bytes);
}

}  // namespace

void Heap::note_handed_out(Span& span, size_t slots, size_t bytes) {
  Losses& losses = span.pool->losses;
  span.serial = ++last_serial_;
  span.retired_at = losses.slots_handed_out += slots;
  if (losses.is_cyclic) cyclic_turnover_ += bytes;
  if ((!losses.is_cyclic && !options.reclaim) || (bytes_since_ring_ += bytes) < kBytesForEachRing) return;
  bytes_since_ring_ = 0;
  ring();
}

Span* Heap::find_at_rest(SpanName name) {
  Span* span = span_of(name.address);
  if (span == nullptr || span->serial != name.serial || !holds_objects(*span)) return nullptr;
  bool is_at_rest = span->state != Span::State::kActive;
  for_each_span_in(addresses_of(*span), [&](const Span& piece) {
    is_at_rest = is_at_rest && !piece.run.exempt && !piece.run.is_known_to_kernel &&
                 (piece.age.watch == nullptr || piece.pool->losses.is_cyclic);
  });
  return is_at_rest ? span : nullptr;
}

size_t Heap::mark_freed(Span& span, size_t word, uint64_t bits) {
  const int added = bits != 0 ? std::popcount(span.freed.mark(word, bits, span.words())) : 0;
  span.freed_count.fetch_add(added, std::memory_order_acq_rel);
  return static_cast<size_t>(added) * (span.slot_size - span.padding);
}

void Heap::reuse_lost(SpanName name, std::span<const uint64_t> slots) {
  SpanList doomed;
  Span* span = nullptr;
  {
    const Lock lock(mutex_);
    span = find_at_rest(name);
    if (span == nullptr) return;
    size_t bytes = span->object_size;
    for (size_t word = 0; word < slots.size(); ++word) bytes += mark_freed(*span, word, slots[word]);
    note_saved(*span->pool, bytes);
    if (span->is_large()) end_large(*span, doomed);
  }
  slots.empty() ? release_all(doomed) : review(*span);
}

bool Heap::suspect(SpanName name, Time until) {
  const Lock lock(mutex_);
  const Span* span = find_at_rest(name);
  if (span != nullptr) for_each_span_in(addresses_of(*span), [&](Span& piece) { piece.age.suspected_until = until; });
  return span != nullptr;
}

bool Heap::is_still_suspect(SpanName name) {
  const Lock lock(mutex_);
  return find_at_rest(name) != nullptr;
}

void Heap::reclaim(SpanName name, const PageSet& pages) {
  SpanList doomed;
  {
    const Lock lock(mutex_);
    Span* span = find_at_rest(name);
    // A merged page shows its neighbours' objects until the whole span goes.
    if (span == nullptr || (span->run.merged != Merged::kNo && !(span->live_pages() - pages).empty())) return;
    for_each_span_in(addresses_of(*span), [](Span& piece) {
      piece.is_spent = true;
      piece.age.suspected_until = {};
    });
    size_t bytes = span->object_size;
    if (span->is_large()) {
      span->large_note = {};  // It stays in its site's tally, since the site has not given it back.
      note_saved(*span->pool, bytes);
      end_large(*span, doomed);
    } else {
      pages.for_each_range(span->run.range, [&](PageRange range) {
        const size_t end = std::min<size_t>(span->slot_of(range.end() - 1) + 1, span->slots);
        for (size_t slot = span->slot_of(range.begin); slot < end; slot = round_down(slot, 64) + 64) {
          const size_t width = std::min(64 - slot % 64, end - slot);
          bytes += mark_freed(*span, slot / 64, ~uint64_t{0} >> (64 - width) << slot % 64);
        }
      });
      note_saved(*span->pool, bytes);
      dequeue(*span);
      // The keeper gives back dead pages when it next looks at the span.
      if (span->is_empty()) {
        dispose(*span, doomed);
      } else if (span->state != Span::State::kClaimed) {
        enqueue(*span, now());
      }
    }
  }
  release_all(doomed);
}

void Heap::trim_buffer(Pool& pool) {
  SpanList doomed;
  {
    const Lock lock(mutex_);
    for (auto next = pool.roomy.begin(); next != pool.roomy.end();) {
      Span& span = *next++;
      if (!span.is_empty()) continue;
      dequeue(span);
      dispose(span, doomed);
    }
  }
  release_all(doomed);
}

void Heap::let_buffer_age(Pool& pool) {
  {
    const Lock lock(mutex_);
    if (pool.watched) return;
    note_watched(pool);

    recount(Counter::kCyclicBytes, Counter::kSpanBytes, pool.span_bytes);
    for_each_span([&](Span& span) UNCHECKED_LOCKING {
      if (span.pool != &pool || span.state != Span::State::kHeld) return;
      dequeue(span);
      enqueue_retired(span);
    });
  }
  trim_buffer(pool);
}

}  // namespace stanch
