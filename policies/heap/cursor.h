// A cursor: one thread's active span for one site, and a stack of that span's free slots. Taking and returning a slot
// needs no lock and no atomic operation.
//
// A slot that is freed while its span is active is used again, so a site that leaks one object in a hundred still
// fills its pages with survivors. The span retires when few slots come back.
#pragma once

#include "base/options.h"
#include "base/random.h"
#include "policies/heap/heap.h"

namespace stanch {

class Cursor {
 public:
  /// The most fresh slots that it takes from its span at once.
  static constexpr size_t kBatch = 64;

  Cursor(Pool& pool, OwnerId owner)
      : key_shift_(static_cast<uint8_t>(std::bit_width(class_size(pool.size_class)) - 1)),
        unchecked_room_(options.mode == Mode::kHold ? kStackSize : 0),
        pool_(pool),
        owner_(owner),
        random_{address_of(this)} {}

  [[nodiscard]] bool has_slot() const { return top_ != 0; }
  void* pop() { return stack_[--top_]; }

  /// For an address in the active span. False if the stack is full, or if this mode checks frees.
  bool push_unchecked(void* object) {
    if (top_ >= unchecked_room_) [[unlikely]] {
      return false;
    }
    put_on_stack(object);
    return true;
  }
  /// The same in any mode. False if the stack is full, or the address may be no live object's.
  bool push(const Span& span, void* object) {
    const uint64_t product = (address_of(object) - address_of(span.run.range.begin)) * span.slot_reciprocal;
    const size_t slot = product >> Span::kReciprocalShift;
    const size_t key = key_of(object);
    const size_t place = places_[key];
    const bool is_key_taken = (key_of(stack_[place]) == key ? place : SIZE_MAX) < top_;
    if (is_full() || is_key_taken || !span.is_slot_start(product) || slot >= next_fresh_ || span.is_marked_free(slot))
        [[unlikely]] {
      return false;
    }
    places_[key] = static_cast<uint8_t>(top_);
    put_on_stack(object);
    return true;
  }
  [[nodiscard]] bool is_full() const { return top_ == stack_.size(); }

  /// Whether a slot of `span` is free and not in its bitmap. Any thread may ask, and gets false if it is not sure.
  [[nodiscard]] bool has_in_hand(const Span& span, const void* object) const;

  /// Moves the older half of the stack to the span's bitmap.
  void flush() { flush(top_ / 2); }

  /// Finds a slot when the stack is empty.
  Allocation refill();

  /// Gives up the active span, however full it is.
  void retire(bool adoptable = true);

  /// Roughly how many slots of its active span are free and not in the bitmap. Any thread may ask, under the heap's
  /// lock.
  [[nodiscard]] size_t slots_in_hand(const Span& span) const {
    return __atomic_load_n(&top_, __ATOMIC_RELAXED) + span.slots -
           std::min(span.slots, __atomic_load_n(&next_fresh_, __ATOMIC_RELAXED));
  }

  /// The slots from this one on have never been handed out. Any thread may ask.
  [[nodiscard]] size_t slots_reached() const { return __atomic_load_n(&next_fresh_, __ATOMIC_RELAXED); }
  /// For a snapshot. Unless the cursor is busy, calls `visit(slot)` for each free slot that is not in the bitmap.
  [[nodiscard]] bool is_busy() const { return busy_ % 256 != 0; }
  template <class Visit>
  void for_each_slot_in_hand(const Span& span, Visit visit) const {
    for (size_t index = 0; index < top_; ++index) visit(span.slot_of(stack_[index]));
    for (size_t slot = next_fresh_; slot < span.slots; ++slot) visit(slot);
  }

  [[nodiscard]] const Pool& pool() const { return pool_; }

 private:
  static constexpr size_t kStackSize = 116;

  [[nodiscard]] size_t key_of(const void* object) const {
    return address_of(object) >> key_shift_ & (places_.size() - 1);
  }
  void put_on_stack(void* object) {
    const size_t top = top_;
    stack_[top] = object;
    __atomic_store_n(&top_, top + 1, __ATOMIC_RELEASE);
  }
  void note_places();
  void flush(size_t count);
  bool take_freed_slots();
  [[nodiscard]] size_t piece_size() const;
  void populate(size_t end_slot);
  Allocation take_fresh_slots();
  size_t next_span_size(size_t most);
  [[nodiscard]] bool should_leave_private_span() const;

  size_t top_ = 0;
  uint32_t next_fresh_ = 0;  ///< Slots from here on have never been used.
  const uint8_t key_shift_;
  const uint8_t unchecked_room_;  ///< 0 unless the mode is hold. That checks no free, since jemalloc checks none.
  std::array<void*, kStackSize> stack_{};
  /// Where each object is on the stack, by its key, which shows a double free. No two there share a key. Other entries
  /// are stale, since clearing one would slow pop() by half.
  std::array<uint8_t, 1024> places_{};

  Pool& pool_;
  const OwnerId owner_;
  Random random_;
  Span* span_ = nullptr;
  uint32_t next_word_ = 0;  ///< Where the search for freed slots goes on.
  int32_t left_to_take_ = 0;
  /// The low byte is not 0 while slots are on their way between the stack and the span. The rest counts those times.
  uint32_t busy_ = 0;
  size_t paced_size_ = kBlockSize;
  Time last_fresh_span_{};
  Time last_fresh_block_{};
};

}  // namespace stanch
