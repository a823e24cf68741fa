// A description of each span, for reports. Taking it touches no object.
#pragma once

#include "base/report_format.h"
#include "policies/heap/heap.h"

namespace stanch {

struct SpanFacts {
  PageRange range;
  uint32_t site_id = 0;
  uint32_t slot_size = 0;
  size_t live_bytes = 0;
  size_t live_pages = 0;
  Time born{};
  report::SpanState state{};
  /// Set if it is file-backed. Then only the keeper can release it, so the keeper may look at it after the lock.
  const Run* run = nullptr;
  std::optional<Stay> reason{};  ///< Why the keeper has left it where it is, if it is waiting.
};

// Both need the heap's lock.
bool holds_objects(const Span& span);
SpanFacts describe(const Span& span);

/// Calls `visit(facts)` in address order, with the heap unlocked. It is locked for only a few spans at a time.
template <class Visit>
void take_census(Visit visit) {
  BoundedVector<SpanFacts, 8> batch;
  for (uintptr_t at = heap_range.base; at < heap_range.base + heap_range.extent; batch.clear()) {
    {
      const Lock lock(heap->mutex());
      for (size_t steps = 0; steps < 1024 && !batch.full(); ++steps) {
        const Span* span = span_of(pointer_at(at));
        at = span != nullptr ? address_of(span->run.range.end()) : at + kBlockSize;
        if (span != nullptr && holds_objects(*span) && !span->pool->is_a_buffer()) batch.push_back(describe(*span));
      }
    }
    for (const SpanFacts& facts : batch) visit(facts);
  }
}

}  // namespace stanch
