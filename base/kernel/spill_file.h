// Creating the files that spilled pages live in, and judging the file system under them.
#pragma once

#include "base/owned.h"

namespace stanch {

/// A new file in `directory` that has no name and that only its owner can open.
Descriptor create_spill_file(const char* directory);

struct DiskSpace {
  uint64_t free = 0;       ///< What an unprivileged user may still write.
  uint64_t reserve = 0;    ///< What we leave to everyone else: a twentieth of the disk, and at most 1 GiB.
  bool in_memory = false;  ///< tmpfs or ramfs, where spilling would save nothing.
  int error = 0;

  static DiskSpace at(const char* directory);
};

}  // namespace stanch
