#include "policies/tracked/packed_heap.h"

#include "base/check.h"
#include "policies/heap/heap.h"

namespace stanch {
namespace {

struct LoneSlab {
  Region region;
  Slab slab;
};

bool has_room(const Slab& slab) { return slab.first_free != 0 || slab.fresh < slab.slots; }

void destroy_slab(Slab& slab) {
  Span& span = *span_of(slab.begin);
  auto* lone = static_cast<LoneSlab*>(span.tenant);
  heap->take_back(span);
  arena::release(slab.records, slab.slots * sizeof(Record));
  arena::destroy(lone);
}

}  // namespace

Slab* PackedHeap::make_slab(size_t slot_size, size_t bytes) {
  arena::Owned<LoneSlab> lone(arena::create<LoneSlab>());
  const auto slots = static_cast<uint32_t>(bytes / slot_size);
  auto* records = static_cast<Record*>(lone ? arena::allocate(slots * sizeof(Record)) : nullptr);
  if (records != nullptr) lone->region.only = &lone->slab;
  const Span* span = records != nullptr ? heap->lend(bytes, Span::Use::kSlabs, lone.get()) : nullptr;
  if (span == nullptr) {
    arena::release(records, slots * sizeof(Record));
    return nullptr;
  }
  lone->region.range = span->run.range;
  lone->slab = {span->run.range.begin, slot_size, slots, Slab::Style::kPacked, records};
  return &lone.release()->slab;
}

Placed PackedHeap::take_slot(Slab& slab, size_t size, StackId stack) {
  STANCH_CHECK(has_room(slab) && slab.first_free <= slab.fresh && size <= slab.slot_size);
  const bool is_fresh = slab.first_free == 0;
  Record& record = slab.records[is_fresh ? slab.fresh : slab.first_free - 1];
  if (!is_fresh) slab.first_free = static_cast<uint32_t>(record.note);
  record = Record{.size = size, .state = Record::State::kLive, .stack = stack};
  slab.fresh += is_fresh ? 1 : 0;
  if (slab.bin != nullptr && !has_room(slab)) *slab.bin = slab.next_with_room;
  return {{&slab, &record}, is_fresh};
}

Placed PackedHeap::allocate(size_t size, size_t alignment, size_t margin, StackId stack, size_t group) {
  if (alignment > kGiB) return {};
  const size_t needed = round_up(size + std::max<size_t>(2 * margin, 1) + (alignment > 16 ? alignment - 16 : 0), 16);
  Slab* slab = nullptr;
  if (needed > kLargestSlot) {
    slab = make_slab(round_up(needed, kBlockSize), round_up(needed, kBlockSize));
  } else if (Slab*& bin = bins_[group][size_class(needed)]; (slab = bin) == nullptr) {
    slab = bin = make_slab(usable_size(needed), round_up(8 * usable_size(needed), 4 * kBlockSize));
    if (slab != nullptr) slab->bin = &bin;
  }
  if (slab == nullptr) return {};
  const Placed placed = take_slot(*slab, size, stack);
  const uintptr_t slot = address_of(placed.object.slot());
  placed.object.record->offset = static_cast<uint32_t>(round_up(slot + margin, alignment) - slot);
  return placed;
}

void PackedHeap::release(Tracked object) {
  Slab& slab = *object.slab;
  STANCH_CHECK(object.record >= slab.records && object.record < slab.records + slab.fresh);
  if (slab.bin == nullptr) return destroy_slab(slab);
  if (!has_room(slab)) slab.next_with_room = std::exchange(*slab.bin, &slab);
  object.record->state = Record::State::kFree;
  object.record->note = std::exchange(slab.first_free, static_cast<uint32_t>(object.record - slab.records + 1));
}

}  // namespace stanch
