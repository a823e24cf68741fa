#include "policies/heap/thread_heap.h"

#include <span>

#include "policies/heap/samples.h"

namespace stanch {
namespace {

constinit std::atomic<uint64_t> last_owner{static_cast<uint64_t>(OwnerId::kNobody)};

}  // namespace

Cursor* ThreadHeap::cursor_for(Pool& pool) {
  if (id_ == OwnerId::kUnassigned) id_ = static_cast<OwnerId>(++last_owner);
  if (pool.lane >= lanes_) {
    const uint32_t lanes = std::max(16U, std::bit_ceil(pool.lane + 1));
    auto* cursors = static_cast<Cursor**>(arena::allocate(lanes * sizeof(void*)));
    if (cursors == nullptr) return nullptr;
    std::copy_n(cursors_, lanes_, cursors);
    arena::release(std::exchange(cursors_, cursors), lanes_ * sizeof(void*));
    lanes_ = lanes;
  }
  if (cursors_[pool.lane] == nullptr) cursors_[pool.lane] = arena::create<Cursor>(pool, id_);
  return cursors_[pool.lane];
}

Allocation ThreadHeap::allocate(Pool& pool, size_t size, size_t alignment) {
  pool.note_alignment(alignment);
  if (pool.size_class == kSoloClass) return heap->allocate_solo(pool, size, alignment);
  Cursor* cursor = cursor_for(pool);
  if (cursor == nullptr) return {};
  return cursor->has_slot() ? Allocation{cursor->pop(), false} : cursor->refill();
}

ThreadHeap::Freeing ThreadHeap::free(Span& span, void* object) const {
  const size_t offset = address_of(object) - address_of(span.run.range.begin);
  if (span.is_solo()) {
    if (offset != 0 || span.capacity == 0) return Freeing::kNoObject;
    if (span.object_size == 0) return Freeing::kAlreadyFree;
    Samples::note_free_of_solo(span);
    heap->free_solo(span);
    return Freeing::kDone;
  }
  const size_t slot = span.slot_of(object);
  if (!span.is_slot_start(offset * span.slot_reciprocal) || slot >= span.slots) return Freeing::kNoObject;
  const Cursor* cursor = __atomic_load_n(&span.cursor, __ATOMIC_RELAXED);
  if (span.is_marked_free(slot) || (cursor != nullptr && cursor->has_in_hand(span, object)))
    return Freeing::kAlreadyFree;

  if (span.owner.load(std::memory_order_relaxed) == id_) {
    if (span.cursor->is_full()) span.cursor->flush();
    if (span.cursor->push(span, object)) return Freeing::kDone;
  }
  if (span.notes != nullptr) span.notes[slot].withdraw();
  heap->free_slots(span, slot / 64, uint64_t{1} << (slot % 64));
  return Freeing::kDone;
}

void ThreadHeap::retire_demoted() {
  for (Cursor*& cursor : std::span(cursors_, lanes_)) {
    if (cursor == nullptr || cursor->pool().promoted) continue;
    cursor->retire();
    arena::destroy(std::exchange(cursor, nullptr));
  }
}

void ThreadHeap::retire_all() {
  for (Cursor* cursor : std::span(cursors_, lanes_)) {
    if (cursor != nullptr) cursor->retire();
    arena::destroy(cursor);
  }
  arena::release(cursors_, lanes_ * sizeof(void*));
  *this = {};
}

}  // namespace stanch
