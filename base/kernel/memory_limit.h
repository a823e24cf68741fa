// How much more memory the process may use: under its cgroup (v2 or v1), that cgroup's ancestors, and the machine.
#pragma once

#include <cstdint>

#include "base/text.h"

namespace stanch {

struct MemoryLimit {
  uint64_t limit = 0;  ///< 0 if nothing could be read.
  /// What is left once the kernel has dropped the page cache that is clean and unmapped.
  uint64_t headroom = 0;
  /// What is left once it has dropped all of the page cache. At 0 the process is killed, unless there is swap.
  uint64_t headroom_without_cache = 0;
  bool is_cgroup = false;  ///< If not, the limit is the machine's memory.
};

/// Opens a few files at each read, in the caller's table of descriptors. It needs about 32 KiB of stack.
class MemoryLimitReader {
 public:
  /// The limit that leaves the least headroom. `root` goes before every path, for tests.
  MemoryLimit read(std::string_view root = {});

 private:
  void locate_cgroup(std::string_view root);

  Path cgroup_;     ///< As /proc/self/cgroup names it.
  Path directory_;  ///< Empty if it is not mounted.
  size_t mount_point_length_ = 0;
  bool is_v1_ = false;
};

}  // namespace stanch
