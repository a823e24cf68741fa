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

}  // namespace stanch
