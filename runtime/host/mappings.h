// What surrounds the host's calls to map, unmap and move pages, whether they come through libc's functions or its
// syscall(). None of them changes errno.
#pragma once

#include "base/pages.h"

namespace stanch {

/// For a call with MAP_FIXED that has succeeded. One that fails may leave our pages as they were.
void after_mapping_over(const void* start, size_t size);

/// True if the pages are taken care of, and the call is not to be made.
bool before_unmapping(const void* start, size_t size);
void after_unmapping(const void* start, size_t size);

struct Remapping {
  void* start;
  size_t size;
  size_t new_size;
  int flags;
  void* target;

  /// False if the call is to fail with ENOMEM.
  [[nodiscard]] bool prepare() const;
  void note_success(const void* result) const;
};

}  // namespace stanch
