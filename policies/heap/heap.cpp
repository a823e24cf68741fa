#include "policies/heap/heap.h"

#include "base/counters.h"
#include "base/pressure.h"
#include "policies/heap/sharing.h"

namespace stanch {
namespace {

using State = Span::State;

/// Samples are few, and each slot of their spans has a note.
constexpr size_t kMostSampleSlots = 256;

/// With this much waiting to be released, the keeper is woken early.
constexpr size_t kUrgentBytes = 4 * kChunkSize;

/// A cyclic buffer keeps its empty spans, which it is about to fill again.
bool is_done_with(const Span& span) {
  return span.is_empty() && (!span.pool->is_a_buffer() || !span.invites_cursors() || span.run.needs_remapping());
}

}  // namespace

Span* Heap::make_span(Pool* pool, PageRange range) {
  void* record = unused_.empty() ? arena::allocate(sizeof(Span)) : &unused_.front();
  if (record == nullptr) return nullptr;
  if (!unused_.empty()) unused_.pop_front();
  auto* span = new (record) Span;
  span->run.range = range;
  span->born = now();
  count(Counter::kSpanBytes, range.size);
  move_to_pool(*span, pool);
  Space::assign(range, span);
  return span;
}

void Heap::move_to_pool(Span& span, Pool* pool) {
  if (Pool* old = std::exchange(span.pool, pool)) {
    const size_t left = old->span_bytes -= span.run.range.size;
    if (left <= old->active_bytes + old->peak_bytes / 8 && !span.is_spent) old->has_emptied = true;
    if (old->is_a_buffer()) recount(Counter::kCyclicBytes, Counter::kSpanBytes, span.run.range.size);
  }
  if (pool != nullptr && pool->is_a_buffer()) recount(Counter::kSpanBytes, Counter::kCyclicBytes, span.run.range.size);
  if (pool == nullptr || (pool->span_bytes += span.run.range.size) <= pool->peak_bytes) return;
  pool->peak_bytes = pool->span_bytes.load();
  if (pool->is_common) common_pool_grew_at_ = now();
  if (pool->span_bytes >= pool->bytes_when_grown + pool->bytes_when_grown / 16) {
    pool->bytes_when_grown = pool->span_bytes;
    pool->grew_at = now();
  }
  pool->has_emptied = pool->span_bytes == pool->active_bytes + span.run.range.size;
}

bool Heap::holds_spans(const Pool& pool) {
  const Lock lock(mutex_);
  return pool.span_bytes != 0;
}

/// A table is often loaded by one site and updated by another. The second must fill the slots that the first has freed,
/// as it would under jemalloc, or the table would come to take twice its size.
Span* Heap::find_room(Pool& pool) {
  pool.activated_at = now();
  if (!pool.roomy.empty()) return &pool.roomy.front();
  const auto may_mix = [](const Pool& each) { return each.watched && !each.stays_private && !each.losses.is_cyclic; };
  if (!may_mix(pool) || options.reclaim) return nullptr;
  for (Pool& other : watched_pools_[pool.size_class]) {
    // A site that still allocates will want its slots, and a leak must not hide in them.
    if (other.roomy.empty() || !may_mix(other) || other.activated_at >= pool.watched_at ||
        !other.has_stopped_growing(pool.activated_at) || other.roomy.front().run.file_backed)
      continue;
    other.roomy.front().is_mixed = true;
    return &other.roomy.front();
  }
  return nullptr;
}

Span* Heap::activate(Pool& pool, size_t size, Cursor& cursor, OwnerId owner, uint32_t& next_fresh) {
  const Lock lock(mutex_);
  Span* span = find_room(pool);
  const bool fresh = span == nullptr;
  if (fresh) {
    const size_t slot_size = class_size(pool.size_class) + pool.padding_bytes();
    const Place place = take_place(pool, size, size);
    if (place.range.begin == nullptr) return nullptr;
    span = make_span(&pool, place.range);
    if (span == nullptr) {
      place.source->put(place.range);
      return nullptr;
    }
    span->padding = static_cast<uint8_t>(pool.padding_bytes());
    span->slot_size = static_cast<uint32_t>(slot_size);
    span->run.largest_object = pool.largest_object();
    span->slot_reciprocal = (uint64_t{1} << Span::kReciprocalShift) / span->slot_size + 1;
    span->slots =
        static_cast<uint32_t>(std::min(size / span->slot_size, pool.holds_samples ? kMostSampleSlots : SIZE_MAX));
    if (pool.holds_samples) {
      span->notes = static_cast<SampleNote*>(arena::allocate(span->slots * sizeof(SampleNote)));
      if (span->notes == nullptr) {
        forget(*span, *place.source);
        return nullptr;
      }
    }

    note_origin(*span, place);
    if (pool.watched && !has_keeper_) unattended_bytes_ += size / 2;
  } else {
    dequeue(*span);
  }
  const size_t room = fresh ? span->slots : static_cast<size_t>(span->freed_count.load(std::memory_order_relaxed));
  note_handed_out(*span, room, room * span->slot_size);
  std::atomic_ref(next_fresh).store(fresh ? 0 : span->slots, std::memory_order_relaxed);
  __atomic_store_n(&span->cursor, &cursor, __ATOMIC_RELEASE);
  span->state = State::kActive;
  span->owner.store(owner, std::memory_order_relaxed);
  span->pool->active_bytes += span->run.range.size;
  return span;
}

Span* Heap::lend(size_t size, Span::Use use, void* tenant, size_t slot_size) {
  const Lock lock(mutex_);
  const PageRange range{space_.take(size, kBlockSize), size};
  Span* span = range.begin != nullptr ? make_span(nullptr, range) : nullptr;
  if (span == nullptr) {
    if (range.begin != nullptr) space_.gaps().put(range);
    return nullptr;
  }
  uncount(Counter::kSpanBytes, size);
  span->state = State::kLent;
  span->use = use;
  span->tenant = tenant;
  span->slot_size = static_cast<uint32_t>(slot_size);
  span->run.has_own_mapping = true;
  return span;
}

void Heap::take_back(Span& span) {
  count(Counter::kSpanBytes, span.run.range.size);
  span.use = Span::Use::kHeap;
  span.is_guarded = false;
  span.tenant = nullptr;
  release(span);
}

void Heap::retire(Span& span, bool adoptable) {
  SpanList doomed;
  {
    const Lock lock(mutex_);
    span.owner.store(OwnerId::kNobody, std::memory_order_relaxed);
    __atomic_store_n(&span.cursor, nullptr, __ATOMIC_RELAXED);
    span.adoptable = span.adoptable && adoptable;
    span.pool->active_bytes -= span.run.range.size;
    span.retired_at = span.pool->losses.slots_handed_out;
    if (is_done_with(span)) {
      dispose(span, doomed);
    } else {
      enqueue_retired(span);
    }
  }
  release_all(doomed);
}

void Heap::enqueue_retired(Span& span) {
  // Its youngest objects are still being filled in and linked to their successors. Overflow cannot wait for that,
  // because the kernel lets little of a full cgroup be dirty.
  const bool is_overflow = span.run.file_backed && !span.was_claimed && pressure::overflows();
  const Duration stayed = span.age.stays_since != Time{} ? now() - span.age.stays_since : 0ns;
  enqueue(span, is_overflow ? now() : now() + std::clamp(stayed, options.stale / 8, 8 * options.stale));
  if (is_overflow) ring();
  if (span.state == State::kRetired && !has_keeper_) unattended_bytes_ += span.run.range.size;
}

void Heap::enqueue(Span& span, Time due) {
  Pool& pool = *span.pool;
  span.state = pool.watched && !span.run.exempt ? State::kRetired : State::kHeld;
  if (span.state == State::kRetired) {
    span.due = due;
    schedule_.insert(span);
  }
  if (span.is_large()) {
    if (!pool.watched) pool.unwatched.push_back(span);
  } else if (span.invites_cursors()) {
    pool.roomy.push_back(span);
  }
}

void Heap::dequeue(Span& span) {
  if (span.state == State::kRetired) schedule_.erase(schedule_.iterator_to(span));
  span.list_hook.unlink();
}

void Heap::note_watched(Pool& pool) {
  pool.watched = true;
  pool.watched_at = now();
  if (!pool.size_hook.is_linked()) watched_pools_[pool.size_class].push_back(pool);
}

void Heap::watch(Pool& pool) {
  const Lock lock(mutex_);
  note_watched(pool);
  pool.peak_bytes = pool.bytes_when_grown = pool.span_bytes.load();
  while (!pool.unwatched.empty()) {
    Span& span = pool.unwatched.front();
    dequeue(span);
    enqueue_retired(span);
  }
}

void Heap::free_slots(Span& span, size_t word, uint64_t bits) {
  // Once the count is raised, another thread may release the span, so everything else is read first.
  const auto slots = static_cast<int32_t>(span.slots);
  const int32_t roomy = span.roomy_count();
  const uint64_t marked = span.freed.mark(word, bits, span.words());
  if (marked == 0) return;
  const int32_t added = (marked & (marked - 1)) == 0 ? 1 : std::popcount(marked);
  const int32_t before = span.freed_count.fetch_add(added, std::memory_order_acq_rel);
  if (before + added == slots || (before < roomy && before + added >= roomy)) review(span);
}

void Heap::review(Span& span) {
  SpanList doomed;
  {
    // The record may by now describe another span. Nothing here depends on which.
    const Lock lock(mutex_);
    const bool waiting = span.state == State::kRetired || span.state == State::kHeld;
    if (span.is_large() || (!waiting && span.state != State::kClaimed)) return;
    if (is_done_with(span)) {
      dequeue(span);
      dispose(span, doomed);
    } else if (waiting && span.invites_cursors() && !span.list_hook.is_linked()) {
      span.pool->roomy.push_back(span);
    }
  }
  release_all(doomed);
}

void Heap::dispose(Span& span, SpanList& doomed) {
  if (has_keeper_ && (span.state == State::kClaimed || span.run.file_backed)) {
    span.state = State::kEmptied;
    emptied_.push_back(span);
    emptied_bytes_ += span.run.range.size;
    if (emptied_bytes_ >= kUrgentBytes) {
      emptied_bytes_ = 0;
      ring();
    }
  } else {
    span.state = State::kUnused;
    doomed.push_back(span);
  }
}

void Heap::release_all(SpanList& doomed) {
  while (!doomed.empty()) {
    Span& span = doomed.front();
    doomed.pop_front();
    release(span);
  }
}

bool Heap::release(Span& span) {
  sharing::forget(span.run);
  if (!span.run.is_unmapped && !Space::wipe(span.run.range, span.run.needs_remapping())) {
    put_off_release(span);
    return false;
  }
  const Lock lock(mutex_);
  forget(span, span.run.is_unmapped ? space_.vacated() : space_.gaps());
  return true;
}

void Heap::put_off_release(Span& span) {
  const Lock lock(mutex_);
  span.state = State::kEmptied;
  emptied_.push_back(span);
}

void Heap::forget(Span& span, FreeRanges& addresses_to) {
  STANCH_CHECK(!span.run.shared);
  const PageRange range = span.run.range;
  Space::assign(range, nullptr);
  span.is_spent ? space_.set_aside(range) : addresses_to.put(range);
  span.freed.release(span.words());
  arena::release(span.run.frames, range.pages() * sizeof(FrameId));
  arena::release(span.notes, span.slots * sizeof(SampleNote));
  arena::destroy(std::exchange(span.mapped, nullptr));
  move_to_pool(span, nullptr);
  uncount(Counter::kSpanBytes, range.size);
  span.state = State::kUnused;
  unused_.push_front(span);
}

Heap::Exemption Heap::exempt(PageRange range, std::atomic<bool> Run::*flag) {
  const Lock lock(mutex_);
  return exempt_unlocked(range, flag);
}

Heap::Exemption Heap::exempt_unlocked(PageRange range, std::atomic<bool> Run::*flag) {
  Exemption found;
  for_each_span_in(range, [&](Span& span) {
    const bool is_new = !(span.run.*flag).exchange(true);
    found.holds_slabs |= is_new && span.use == Span::Use::kSlabs;
    if (flag == &Run::stays_private && span.pool != nullptr) span.pool->stays_private = true;
    if (flag == &Run::exempt && is_new && span.mapped != nullptr) span.pool->exempt_bytes += span.run.range.size;
    // In this order: the keeper makes a span file-backed before it gives up its claim.
    found.claimed |= std::atomic_ref(span.state).load() == State::kClaimed;
    found.file_backed |= std::atomic_ref(span.run.file_backed).load();
  });
  return found;
}

}  // namespace stanch
