#pragma once

#include <cstdint>

namespace stanch {

class PageObserver;

/// What a running keeper can tell a report.
struct KeeperStatus {
  bool userfaultfd = false;
  bool uffdio_move = false;
  bool fork_events = false;
  bool io_uring = false;
  bool pagemap = false;
  uint64_t disk_limit = 0;
  uint64_t mappings = 0;
  uint64_t mapping_budget = 0;
  uint64_t resident_frame_bytes = 0;
  const PageObserver* observer = nullptr;
};

/// What it can tell of how long the process will last.
struct Outlook {
  bool has_disk = false;  ///< Whether there is one that works, full or not.
  uint64_t disk_room = 0;
  bool can_overflow = false;
  bool file_overflows = false;  ///< Whether the spill file would not fit in the headroom.
  uint64_t stranded_bytes = 0;  ///< Found stale, and still in RAM.
  long disk_waits = 0;          ///< The host's, in all.
};

}  // namespace stanch
