#include "policies/heap/samples.h"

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

Allocation Samples::allocate_solo(Pool& pool, size_t size, size_t alignment, Tally& tally, uint64_t weight) {
  const Allocation sample = heap->allocate_solo(pool, size, alignment);
  if (sample.object != nullptr) (span_of(sample.object)->solo_note = {&tally}).add(weight);
  return sample;
}

void Samples::note_free_of_solo(Span& first) {
  Tally* tally = first.solo_note.tally;
  if (tally == nullptr) return;
  if (tally->grace.load(std::memory_order_relaxed) > 0) {
    --tally->grace;
  } else {
    // A hundred times what its page faults and system call cost.
    tally->rests_until = now() + 200us + 100us * (first.object_size / kPageSize);
  }
  first.solo_note.withdraw();
}

}  // namespace stanch
