// Creating the files that spilled pages live in, and judging the file system under them.
#pragma once

#include "base/owned.h"

namespace stanch {

/// A new file in `directory` that has no name and that only its owner can open.
Descriptor create_spill_file(const char* directory);

enum class FileSystem : uint8_t {
  kOther,
  kInMemory,  ///< tmpfs or ramfs, where spilling would save nothing.
  kInPlace,   ///< ext4 or XFS, which write a block where it was reserved.
  kBtrfs,     ///< It does the same in a file that is marked for it.
  kOverlay,   ///< What lies under it is hidden, and sync_file_range does not reach it.
};

/// Prepares an empty file for a shared mapping. False if a store to a reserved block could still find the disk full.
bool prepare_for_sharing(const Descriptor& file, FileSystem file_system);

struct DiskSpace {
  uint64_t free = 0;     ///< What an unprivileged user may still write.
  uint64_t reserve = 0;  ///< What we leave to everyone else: a twentieth of the disk, and at most 1 GiB.
  FileSystem file_system{};
  int error = 0;

  static DiskSpace at(const char* directory);

  [[nodiscard]] bool is_in_memory() const { return file_system == FileSystem::kInMemory; }
  /// Copy-on-write and network file systems do not honour a reservation.
  [[nodiscard]] bool suits_sharing() const { return file_system > FileSystem::kInMemory; }
};

}  // namespace stanch
