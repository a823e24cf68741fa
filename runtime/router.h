// The route of an allocation and of a free. The inline parts are the fast paths; the API files add each entry point's
// own rules and fall back to jemalloc.
#pragma once

#include "policies/jemalloc.h"
#include "runtime/sites/routes.h"
#include "runtime/thread_state.h"

namespace stanch {

enum class Reason : uint8_t {
  kNone,      ///< The allocation is jemalloc's.
  kFiltered,  ///< A promoted site starts at this return address.
  kSample,    ///< The countdown has run out.
};

/// Counts `size` towards the next sample, and says why the allocation needs a closer look.
inline Reason screen(size_t size, Frame caller) {
  if (__builtin_sub_overflow(stanch_countdown, size, &stanch_countdown)) [[unlikely]] {
    return Reason::kSample;
  }
  return Routes::may_match(caller) ? Reason::kFiltered : Reason::kNone;
}

/// An object from our heap, or null for jemalloc to answer. `alignment` is a power of two.
Allocation route(size_t size, size_t alignment, Frame caller, Reason reason);

/// Whether an object of ours now has room for `size` where it is, without much waste.
bool resize_in_place(Span& span, size_t size, Frame caller);

void free_slowly(void* object, Span& span);

inline void free_ours(void* object, Span& span) {
  if (!this_thread.heap.try_free(span, object)) free_slowly(object, span);
}

inline void free_any(void* object) {
  if (Span* span = span_of(object)) return free_ours(object, *span);
  jemalloc_free(object);
}

inline size_t usable_size_of(const void* object) {
  const Span* span = span_of(object);
  return span != nullptr ? object_size(*span) : jemalloc_malloc_usable_size(object);
}

/// The plain allocation of `size` bytes, for the given reason. `Fallback` answers for jemalloc.
template <void* (*Fallback)(size_t)>
[[gnu::noinline]] void* allocate_slowly(size_t size, Frame caller, Reason reason) {
  void* object = route(size, 1, caller, reason).object;
  return object != nullptr ? object : Fallback(size);
}

template <void* (*Fallback)(size_t)>
[[gnu::noinline]] void* allocate_through_frame_pointers(size_t size, Frame caller) {
  const Routes::Node* leaf = routes.match(fast_site_class(size), caller);
  if (leaf == nullptr) return Fallback(size);
  Cursor* cursor = this_thread.heap.ready_cursor(leaf->lane.load(std::memory_order_relaxed));
  return cursor != nullptr ? cursor->pop() : allocate_slowly<Fallback>(size, caller, Reason::kFiltered);
}

/// The same after the filter has matched, in one leaf function.
template <void* (*Fallback)(size_t)>
[[gnu::always_inline]] inline void* allocate_filtered(size_t size, Frame caller) {
  if (size <= kLargestTabled) [[likely]] {
    const Routes::Node* node = routes.follow(fast_site_class(size), caller.sp);
    if (node == nullptr) return Fallback(size);
    if (Cursor* cursor = this_thread.heap.ready_cursor(node->lane.load(std::memory_order_relaxed))) [[likely]] {
      return cursor->pop();
    }
  }
  return allocate_through_frame_pointers<Fallback>(size, caller);
}

}  // namespace stanch
