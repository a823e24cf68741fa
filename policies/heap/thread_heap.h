// A thread's cursors, one for each promoted site that it has allocated from. The zero state is an empty one.
#pragma once

#include "policies/heap/cursor.h"

namespace stanch {

class ThreadHeap {
 public:
  /// The cursor of `cursor index`, if it has a slot at hand.
  [[nodiscard]] Cursor* ready_cursor(uint32_t cursor_index) {
    // As a predicted branch, this lets the processor take the slot while it is still finding the site.
    if (cursor_index != last_index_) [[unlikely]] {
      if (cursor_index >= cursor_count_ || cursors_[cursor_index] == nullptr) return nullptr;
      last_cursor_ = cursors_[cursor_index];
      last_index_ = cursor_index;
    }
    Cursor* cursor = last_cursor_;
    return cursor != nullptr && cursor->has_slot() ? cursor : nullptr;
  }

  /// Takes back an object of one of this thread's active spans. False if it is not one, or needs the slow path.
  bool try_free(const Span& span, void* object) const {
    return span.owner.load(std::memory_order_relaxed) == id_ && span.cursor->push(span, object);
  }

  /// The same with no check for misuse. Always false in a mode that reports errors.
  bool try_free_unchecked(const Span& span, void* object) const {
    return span.owner.load(std::memory_order_relaxed) == id_ && span.cursor->push_unchecked(object);
  }

  /// `size` is a usable size and a multiple of `alignment`.
  Allocation allocate(Pool& pool, size_t size, size_t alignment);

  enum class Freeing : uint8_t { kDone, kAlreadyFree, kNoObject };
  /// Frees any object of the heap, and leaves anything else alone.
  Freeing free(Span& span, void* object) const;

  /// Gives up the spans of sites that are no longer promoted.
  void retire_demoted();

  /// Gives up everything, as the thread exits.
  void retire_all();

 private:
  Cursor* cursor_for(Pool& pool);

  OwnerId id_ = OwnerId::kUnassigned;
  Cursor** cursors_ = nullptr;
  uint32_t cursor_count_ = 0;
  uint32_t last_index_ = 0;
  Cursor* last_cursor_ = nullptr;
};

/// The usable size of an object in `span`.
inline size_t object_size(const Span& span) {
  return span.is_large() ? span.object_size : span.slot_size - span.padding;
}

}  // namespace stanch
