// The route of an allocation and of a free. The inline parts are the fast paths; the API files add each entry point's
// own rules and fall back to jemalloc.
#pragma once

#include "policies/jemalloc.h"
#include "runtime/cyclic/buffers.h"
#include "runtime/cyclic/proven.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/thread_state.h"
#include "runtime/profile/routed_sites.h"
#include "runtime/scripts/scripts.h"
#include "runtime/sites/routes.h"

namespace stanch {

enum class Reason : uint8_t {
  kNone,      ///< The allocation is jemalloc's.
  kFiltered,  ///< A promoted site starts at this return address.
  kSpecial,   ///< A site of the profile may start there, or every object is tracked.
  kSample,    ///< The countdown has run out.
};

/// Counts `size` towards the next sample, and says why the allocation needs a closer look.
inline Reason screen(size_t size, StackFrame caller) {
  if (__builtin_sub_overflow(stanch_countdown, size, &stanch_countdown)) [[unlikely]] {
    return Reason::kSample;
  }
  const uint8_t filter = Routes::filter(caller);
  return filter == 0 ? Reason::kNone : filter < Routes::kSpecial ? Reason::kFiltered : Reason::kSpecial;
}

/// An object from our heap, or null for jemalloc to answer. `alignment` is a power of two.
Allocation route(size_t size, size_t alignment, StackFrame caller, Reason reason, Family family = Family::kMalloc);

/// Whether an object of ours now has room for `size` where it is, without much waste.
bool resize_in_place(Span& span, size_t size, StackFrame caller);

/// `span` is null for an address that has none.
void free_slowly(void* object, Span* span, Family family);

/// Whether a free of `object` is ours to look at.
inline bool is_screened(const void* object) {
  return address_of(object) - heap_range.base < heap_range.screened.load(std::memory_order_relaxed);
}

[[gnu::noinline]] inline void free_with_checks(void* object, Span* span, Family family) {
  if (span != nullptr && !scripts::may_be_sample(object) &&
      (span->use == Span::Use::kRing || this_thread.heap.try_free(*span, object))) [[likely]] {
    return;
  }
  free_slowly(object, span, family);
}

[[gnu::always_inline]] inline void free_screened(void* object, Family family = Family::kMalloc) {
  if (!may_be_ours(object)) [[unlikely]] {
    return free_slowly(object, nullptr, family);
  }
  Span* span = span_of_ours(object);
  if (span == nullptr || options.scripts || !this_thread.heap.try_free_unchecked(*span, object)) [[unlikely]] {
    free_with_checks(object, span, family);
  }
}

inline void free_any(void* object, Family family = Family::kMalloc) {
  if (!is_screened(object)) [[likely]] {
    return jemalloc_free(object);
  }
  free_screened(object, family);
}

/// For an address that is screened and has no span.
bool is_jemallocs(const void* object);

inline size_t usable_size_of(const void* object) {
  const Span* span = span_of(object);
  if (span == nullptr) return !is_screened(object) || is_jemallocs(object) ? jemalloc_malloc_usable_size(object) : 0;
  if (span->use != Span::Use::kSlabs) return object_size(*span);
  const Tracked tracked = Tracked::in(*span, object);
  return tracked.is_live() && tracked.begin() == object ? tracked.record->size : 0;
}

/// Whether realloc must move an object that `span` holds, or that jemalloc does if it is null, whatever the sizes.
/// Training has counted each realloc as a new object.
bool must_move(const Span* span, StackFrame caller);

/// The plain allocation of `size` bytes, for the given reason. `Fallback` answers for jemalloc.
template <void* (*Fallback)(size_t)>
[[gnu::noinline]] void* allocate_slowly(size_t size, StackFrame caller, Reason reason,
                                        Family family = Family::kMalloc) {
  void* object = route(size, 1, caller, reason, family).object;
  return object != nullptr ? object : Fallback(size);
}

template <void* (*Fallback)(size_t)>
[[gnu::noinline]] void* allocate_through_frame_pointers(size_t size, StackFrame caller) {
  const Routes::Node* leaf = routes.match(fast_site_class(size), caller);
  if (leaf == nullptr) return Fallback(size);
  Cursor* cursor = this_thread.heap.ready_cursor(leaf->cursor_index.load(std::memory_order_relaxed));
  return cursor != nullptr ? cursor->pop() : allocate_slowly<Fallback>(size, caller, Reason::kFiltered);
}

/// The same after the filter has matched, in one leaf function.
template <void* (*Fallback)(size_t)>
[[gnu::always_inline]] inline void* allocate_filtered(size_t size, StackFrame caller) {
  if (size <= kLargestTabled) [[likely]] {
    const Routes::Node* node = routes.follow(fast_site_class(size), caller);
    if (node == nullptr) return Fallback(size);
    if (Cursor* cursor = this_thread.heap.ready_cursor(node->cursor_index.load(std::memory_order_relaxed))) [[likely]] {
      return cursor->pop();
    }
  }
  return allocate_through_frame_pointers<Fallback>(size, caller);
}

template <void* (*Fallback)(size_t)>
[[gnu::noinline]] void* allocate_beside_rings(size_t size, StackFrame caller, const StackTree::Node* node,
                                              Family family) {
  using enum profile::Policy;
  if (!mode_hooks.tracks_objects && node != StackTree::unbound() &&
      (node == nullptr || !profile::routed_sites[node->site].is_guarded)) {
    const profile::Policy policy =
        node != nullptr ? profile::routed_sites[node->site].policy.load(std::memory_order_relaxed) : kAuto;
    if (policy == kCyclic && profile::routed_sites[node->site].proven != nullptr) {
      if (Cursor* cursor = cyclic::ready_cursor(profile::routed_sites[node->site], size)) return cursor->pop();
    }
    if (policy == kJemalloc || (policy == kAuto && !Routes::may_match(caller))) return Fallback(size);
    if (policy == kAuto || (policy == kAgeSegregated && routes.match(fast_site_class(size), caller) != nullptr))
      return allocate_filtered<Fallback>(size, caller);
  }
  return allocate_slowly<Fallback>(size, caller, Reason::kSpecial, family);
}

/// The same for a special return address.
template <void* (*Fallback)(size_t)>
[[gnu::always_inline]] inline void* allocate_special(size_t size, StackFrame caller, Family family = Family::kMalloc) {
  const StackTree::Node* node = profile::tree.match(caller);
  Ring* ring = node != nullptr ? cyclic::ready_ring(*node, size) : nullptr;
  return ring != nullptr ? ring->pop() : allocate_beside_rings<Fallback>(size, caller, node, family);
}

}  // namespace stanch
