#include "policies/heap/samples.h"

#include "base/pressure.h"

namespace stanch {

Allocation Samples::allocate_shared(SizeClass size_class, Tally& tally, uint64_t weight) {
  Shared*& shared = shared_[size_class];
  if (shared == nullptr) shared = arena::create<Shared>(size_class);
  if (shared == nullptr) return {};
  const Allocation sample =
      shared->cursor.has_slot() ? Allocation{shared->cursor.pop(), false} : shared->cursor.refill();
  if (sample.object != nullptr) {
    const Span& span = *span_of(sample.object);
    (span.notes[span.slot_of(sample.object)] = {&tally}).add(weight);
  }
  return sample;
}

Allocation Samples::allocate_large(Pool& pool, size_t size, size_t alignment, Tally& tally, uint64_t weight,
                                   StockWait& put_off) {
  pool.note_alignment(alignment);
  const Allocation sample = heap->allocate_large(pool, size, alignment, &put_off);
  if (sample.object != nullptr) (span_of(sample.object)->large_note = {&tally}).add(weight);
  return sample;
}

void Samples::note_free_of_large(Span& first) {
  Tally* tally = first.large_note.tally;
  if (tally == nullptr) return;
  // With a long staleness period there is no hurry to find a leak, and a large loss counts for more.
  const auto leisure = static_cast<size_t>(std::clamp<int64_t>(pressure::promotion_period() / 2s, 1, 16));
  const auto loss =
      static_cast<int32_t>(std::min<size_t>(1 + (leisure - 1) * first.object_size / (4 * kBlockSize), 1024));
  const int32_t grace = tally->grace.load(std::memory_order_relaxed);
  tally->grace.store(std::max(grace - loss, 0), std::memory_order_relaxed);
  // At least a hundred times what its page faults and system call cost.
  const Duration rest = (200us + 100us * (first.object_size / kPageSize)) * leisure;
  const Time rested = now() + rest;
  if (grace < loss) tally->rests_until = rested, tally->rests_at_ease_until = rested + 31 * rest;
  if (grace < loss && rested > latest_rest()) latest_rest_ = rested;
  first.large_note.withdraw();
}

}  // namespace stanch
