#include "policies/heap/thread_heap.h"

#include <span>

#include "policies/heap/samples.h"

namespace stanch {
namespace {

constinit std::atomic<uint64_t> last_owner{static_cast<uint64_t>(OwnerId::kNobody)};

}  // namespace

Cursor* ThreadHeap::cursor_for(Pool& pool) {
  if (id_ == OwnerId::kUnassigned) id_ = static_cast<OwnerId>(++last_owner);
  if (pool.cursor_index >= cursor_count_) {
    const uint32_t count = std::max(16U, std::bit_ceil(pool.cursor_index + 1));
    auto* cursors = static_cast<Cursor**>(arena::allocate(count * sizeof(void*)));
    if (cursors == nullptr) return nullptr;
    std::copy_n(cursors_, cursor_count_, cursors);
    arena::release(std::exchange(cursors_, cursors), cursor_count_ * sizeof(void*));
    cursor_count_ = count;
  }
  if (cursors_[pool.cursor_index] == nullptr) cursors_[pool.cursor_index] = arena::create<Cursor>(pool, id_);
  return cursors_[pool.cursor_index];
}

Allocation ThreadHeap::allocate(Pool& pool, size_t size, size_t alignment) {
  pool.note_alignment(alignment);
  if (!pool.settle_padding(alignment)) return {};
  if (pool.size_class == kLargeClass) return heap->allocate_large(pool, size, alignment);
  Cursor* cursor = cursor_for(pool);
  if (cursor == nullptr) return {};
  return cursor->has_slot() ? Allocation{cursor->pop(), false} : cursor->refill();
}

ThreadHeap::Freeing ThreadHeap::free(Span& span, void* object) const {
  const size_t offset = address_of(object) - address_of(span.run.range.begin);
  if (span.is_large()) {
    if (offset != 0 || span.capacity == 0) return Freeing::kNoObject;
    if (span.object_size == 0) return Freeing::kAlreadyFree;
    Samples::note_free_of_large(span);
    heap->free_large(span);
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
  last_index_ = 0;
  last_cursor_ = nullptr;
  for (Cursor*& cursor : std::span(cursors_, cursor_count_)) {
    if (cursor == nullptr || cursor->pool().promoted) continue;
    cursor->retire();
    arena::destroy(std::exchange(cursor, nullptr));
  }
}

void ThreadHeap::retire_all() {
  for (Cursor* cursor : std::span(cursors_, cursor_count_)) {
    if (cursor != nullptr) cursor->retire();
    arena::destroy(cursor);
  }
  arena::release(cursors_, cursor_count_ * sizeof(void*));
  *this = {};
}

}  // namespace stanch
