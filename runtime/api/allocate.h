// What the allocation entry points share.
#pragma once

#include <cstring>

#include "runtime/process/mode_hooks.h"
#include "runtime/router.h"

namespace stanch {

/// An object from our heap if the allocation is a sample or its site is promoted; otherwise null.
inline void* try_allocate(size_t size, size_t alignment, bool zero, StackFrame caller, Reason reason,
                          Family family = Family::kMalloc) {
  if (reason == Reason::kNone) return nullptr;
  const Allocation ours = route(size, alignment, caller, reason, family);
  if (zero && ours.object != nullptr && !ours.zeroed) std::memset(ours.object, 0, usable_size_of(ours.object));
  if (zero && mode_hooks.tracks_objects) mode_hooks.note_zeroed(ours.object);
  return ours.object;
}

/// The same with its own screening. An aligned object takes at least its alignment.
inline void* try_allocate(size_t size, size_t alignment, bool zero, StackFrame caller,
                          Family family = Family::kMalloc) {
  return try_allocate(size, alignment, zero, caller, screen(std::max(size, alignment), caller), family);
}

/// `alignment` is a power of two. Null, with errno set, if there is no memory.
inline void* allocate_aligned(size_t size, size_t alignment, StackFrame caller) {
  void* object = try_allocate(size, alignment, false, caller);
  return object != nullptr ? object : jemalloc_aligned_alloc(alignment, size);
}

/// Moves `object` to `fresh`, which has room for `size`, unless `fresh` is null.
inline void* move_object(void* object, void* fresh, size_t size) {
  if (fresh == nullptr) return nullptr;
  const size_t kept = std::min(size, usable_size_of(object));
  // A cyclic buffer may have come round to the same slot.
  mode_hooks.tracks_objects ? mode_hooks.copy(fresh, object, kept) : void(std::memmove(fresh, object, kept));
  free_any(object);
  return fresh;
}

}  // namespace stanch
