#include "policies/leaks/objects.h"

#include "policies/heap/census.h"
#include "policies/heap/cursor.h"
#include "policies/tracked/traced_space.h"

namespace stanch::leaks {
namespace {

/// The tenant that each span of the age-segregated heap gets. One mark for each slot follows it.
struct Marks {
  const Span* first;  ///< Of a large object.
  bool is_read_in;

  Reach* of(size_t slot) { return reinterpret_cast<Reach*>(this + 1) + slot; }
};

/// In place of a mark, for a free slot that the bitmap does not show.
constexpr auto kInHand = static_cast<Reach>(0xff);

size_t marks_size(const Span& span) { return round_up(sizeof(Marks) + std::max(span.slots, 1U), alignof(Marks)); }
Marks& marks_of(const Span& span) { return *static_cast<Marks*>(span.tenant); }

}  // namespace

Objects::Objects(bool includes_slabs) {
  includes_slabs_ = includes_slabs;
  size_t bytes = kPageSize;
  for (uintptr_t at = heap_range.base; at < heap_range.base + heap_range.extent;) {
    Span* span = span_of(pointer_at(at));
    at += span != nullptr ? span->run.range.size : kBlockSize;
    if (span == nullptr) continue;
    // A cursor that was paused between its stack and the bitmap has slots that look like lost objects.
    const bool is_clear = holds_objects(*span) && !span->pool->holds_samples &&
                          (span->state != Span::State::kActive || !span->cursor->is_busy());
    if (is_clear || covers(span)) spans_.push_back(span);
    bytes += is_clear ? marks_size(*span) : 0;
  }
  marks_ = Mapping(spans_.failed() ? nullptr : arena::map(round_up(bytes, kPageSize)), round_up(bytes, kPageSize));
  if (!marks_) return;

  std::byte* next = marks_.page(0);
  const Span* first = nullptr;
  for (Span* span : spans_) {
    if (span->use == Span::Use::kSlabs) continue;
    if (span->is_large() && span->object_size != 0) first = span;
    const bool is_piece = first != nullptr && span->run.range.begin < first->run.range.begin + first->capacity;
    if (span->is_large() && !is_piece) continue;
    span->tenant = new (std::exchange(next, next + marks_size(*span))) Marks{span->is_large() ? first : nullptr, false};
    if (span->state == Span::State::kActive)
      span->cursor->for_each_slot_in_hand(*span, [&](size_t slot) { *marks_of(*span).of(slot) = kInHand; });
  }
}

Object Objects::describe(Tracked tracked) {
  const auto* row =
      tracked.slab->style == Slab::Style::kWatched ? static_cast<const WatchedSlab*>(tracked.slab) : nullptr;
  const bool is_armed = row != nullptr && row->state == Wire::State::kArmed;
  return {tracked.begin(),
          tracked.record->size,
          is_armed ? row->copy + (tracked.begin() - row->begin) : traced_space.contents(address_of(tracked.begin())),
          &tracked.record->reach,
          static_cast<uint32_t>(tracked.record->stack),
          tracked,
          tracked.record};
}

Object Objects::describe(Piece& piece) {
  return {pointer_at(piece.begin),
          piece.record.size,
          traced_space.contents(piece.begin),
          &piece.record.reach,
          static_cast<uint32_t>(piece.record.stack),
          {},
          &piece.record};
}

Object Objects::find(uintptr_t address) {
  if (Piece* piece = Pieces::any ? pieces->first_in(address, address + 1) : nullptr) return describe(*piece);
  const Span* span = span_of(pointer_at(address));
  if (!covers(span)) return {};
  Object object;
  if (span->use == Span::Use::kSlabs) {
    const Tracked tracked = Tracked::in(*span, pointer_at(address));
    if (tracked.is_live()) object = describe(tracked);
  } else if (const Span* first = marks_of(*span).first) {
    object = {first->run.range.begin, first->object_size,   first->run.range.begin,
              marks_of(*first).of(0), first->pool->site_id, {}};
  } else if (const size_t slot = span->slot_of(pointer_at(address)); slot < span->slots) {
    if (span->is_marked_free(slot) || *marks_of(*span).of(slot) == kInHand) return {};
    object = {span->slot(slot),
              span->slot_size,
              span->slot(slot),
              marks_of(*span).of(slot),
              span->is_mixed ? 0 : span->pool->site_id,
              {}};
  }
  return address - address_of(object.begin) < std::max<size_t>(object.size, 1) ? object : Object{};
}

void Objects::prefetch(const Object& object) {
  for (const std::byte* at = object.begin; object.record == nullptr && at < object.begin + object.size;) {
    const Span* span = span_of(at);
    if (!covers(span)) return;
    if (span->run.file_backed && !std::exchange(marks_of(*span).is_read_in, true))
      sys::advise(span->run.range, MADV_WILLNEED);
    at = span->run.range.end();
  }
}

void Objects::let_go(const Span& span) {
  if (!covers(&span) || !std::exchange(marks_of(span).is_read_in, false)) return;
  // Only pages that are mapped can be paged out.
  for (const int advice : {MADV_POPULATE_READ, MADV_PAGEOUT}) sys::advise(span.run.range, advice);
}

}  // namespace stanch::leaks
