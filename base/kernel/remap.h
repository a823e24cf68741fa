#pragma once

#include "base/clock.h"
#include "base/owned.h"

namespace stanch {

/// Maps what is at `source` over `target`, in one step as far as other threads can tell. `flags` may add
/// MREMAP_DONTUNMAP. Returns false if `target` is unchanged.
inline bool remap_unrefused(std::byte* source, PageRange target, int flags) {
  // mremap checks the limit on mappings first, but unmaps the target before it allocates. If it fails after that, the
  // only copy of the bytes is in `source`, and it must be tried again. msync fails on an unmapped address, and does
  // nothing else here, so it shows whether that has happened.
  const auto is_hole = [&] { return sys::raw(SYS_msync, sys::word(target.begin), kPageSize, MS_ASYNC) == -ENOMEM; };
  const long size = sys::word(target.size);
  for (int tries = 0; tries < 100'000; ++tries, sleep_for(50us)) {
    if (sys::Result{sys::raw(SYS_mremap, sys::word(source), size, size, MREMAP_MAYMOVE | MREMAP_FIXED | flags,
                             sys::word(target.begin))})
      return true;
    if (sys::is_forbidden(SYS_msync) || !is_hole()) break;
  }
  return false;
}

inline bool remap(std::byte* source, PageRange target, int flags) {
  return sys::refusal(SYS_mremap) == 0 && remap_unrefused(source, target, flags);
}

inline bool move_over(Mapping& source, PageRange target) {
  if (!remap(source.page(0), target, 0)) return false;
  source.release();
  return true;
}

}  // namespace stanch
