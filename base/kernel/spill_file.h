// Creating the files that spilled pages live in, and judging the file system under them.
#pragma once

#include "base/owned.h"

namespace stanch {

/// A new file in `directory` that has no name and that only its owner can open.
Descriptor create_spill_file(const char* directory);

/// What the kernel and the file system can be relied on for, as found by trying them on a file in the directory.
struct DiskTraits {
  bool is_in_memory = false;  ///< tmpfs, ramfs or an overlay of one, where spilling would save nothing.
  bool syncs_ranges = false;  ///< sync_file_range reaches the disk, which through an overlay it does not.
  /// Why the file may not be mapped shared, or null. Null means that a store to a reserved block cannot find the disk
  /// full, and that a shared mapping can be made private in one step.
  const char* obstacle_to_sharing = nullptr;
  bool is_final = true;  ///< If not, the obstacle may pass.
  int error = 0;         ///< Why nothing could be found out.

  static DiskTraits of(const char* directory);
};

struct DiskSpace {
  uint64_t free = 0;     ///< What an unprivileged user may still write.
  uint64_t reserve = 0;  ///< What we leave to everyone else.
  int error = 0;

  static DiskSpace at(const char* directory);
};

/// Notes whether the process runs in a Kubernetes pod. `environment` may be null.
void look_for_kubernetes(const char* const* environment);

}  // namespace stanch
