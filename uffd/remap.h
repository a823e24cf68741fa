#pragma once

#include "base/clock.h"
#include "base/owned.h"

namespace stanch {

/// Maps what is at `source` over `target`, in one step as far as other threads can tell. `flags` may add
/// MREMAP_DONTUNMAP. Returns false if `target` is unchanged.
inline bool remap(std::byte* source, PageRange target, int flags) {
  // mremap checks the limit on mappings first, but unmaps the target before it allocates. If it fails after that, the
  // only copy of the bytes is in `source`, and it must be tried until it works.
  while (
      !sys::call(SYS_mremap, source, target.size, target.size, MREMAP_MAYMOVE | MREMAP_FIXED | flags, target.begin)) {
    unsigned char resident = 0;
    if (sys::raw(SYS_mincore, sys::word(target.begin), kPageSize, sys::word(&resident)) != -ENOMEM) return false;
    sleep_for(50us);
  }
  return true;
}

inline bool move_over(Mapping& source, PageRange target) {
  if (!remap(source.page(0), target, 0)) return false;
  source.release();
  return true;
}

}  // namespace stanch
