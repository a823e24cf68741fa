// How much more memory the process may use: under its cgroup (v2 or v1), that cgroup's ancestors, and the machine.
#pragma once

#include <cstdint>
#include <optional>

#include "base/text.h"

namespace stanch {

struct MemoryLimit {
  uint64_t limit = 0;  ///< 0 if nothing could be read.
  /// What is left once the kernel has dropped the page cache that is clean and unmapped.
  uint64_t headroom = 0;
  /// What is left once it has dropped all of the page cache. At 0 the process is killed, unless there is swap.
  uint64_t headroom_without_cache = 0;
  bool is_cgroup = false;  ///< If not, the limit is the machine's memory, or a stated one for this process alone.
  bool is_stated = false;  ///< The operator has named it.

  /// Whether other processes count against it too.
  [[nodiscard]] bool is_shared() const { return is_cgroup || !is_stated; }
};

/// Opens a few files at each read, in the caller's table of descriptors. It needs about 32 KiB of stack.
class MemoryLimitReader {
 public:
  MemoryLimitReader() = default;
  /// For another process, whose cgroup the caller can see.
  explicit MemoryLimitReader(int process) : process_(process) {}

  /// The limit that leaves the least headroom. `stated` is one that lies out of sight, above the container's cgroup.
  /// `root` goes before every path, for tests.
  MemoryLimit read(std::optional<uint64_t> stated, std::string_view root = {});
  /// After a read: the directory of the cgroup whose limit that was. Empty for the machine's, or the process's own.
  [[nodiscard]] std::string_view limiting_cgroup() const { return {directory_.c_str(), limiting_length_}; }
  /// After a read: whether the process sees only part of the tree of cgroups, so that a limit may be hidden above it.
  [[nodiscard]] bool sees_only_a_branch() const;

 private:
  void locate_cgroup(std::string_view root);
  [[nodiscard]] std::string_view top() const { return {directory_.c_str(), mount_point_length_}; }
  [[nodiscard]] MemoryLimit read_stated(uint64_t limit, std::string_view root) const;

  Path cgroup_;     ///< As /proc/self/cgroup names it.
  Path directory_;  ///< Empty if it is not mounted.
  size_t mount_point_length_ = 0;
  size_t limiting_length_ = 0;
  Text<32> process_;
  bool is_v1_ = false;
};

}  // namespace stanch
