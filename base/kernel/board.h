// Figures that processes post for each other on a directory that they can all read.
//
// Each figure is a read lock on the directory, at a random offset, as long as the figure is large. Locks need no file
// that every user could write, are seen from other containers, and go with their process however it ends.
#pragma once

#include <array>

#include "base/owned.h"

namespace stanch {

class Board {
 public:
  enum class Topic : uint8_t {
    // On the spill directory.
    kClaimedPages,
    kDiskRate,
    // On the cgroup whose limit the processes share.
    kGrowthRate,
    kRamRate,
    kHeldMebibytes,
    kRestartBid,
    kRestartNeed,
    kRestarting,
    kWantedBlocks,
  };
  static constexpr uint64_t kLargest = UINT32_MAX - 1;

  struct Summary {
    uint64_t sum = 0;
    uint64_t largest = 0;
    uint64_t count = 0;
  };

  /// Does nothing once it has succeeded.
  void open(const char* directory);
  /// 0 withdraws the figure. Returns 0 or an errno.
  int post(Topic topic, uint64_t figure);
  /// Of what has been posted through other boards.
  [[nodiscard]] Summary read(Topic topic) const;

 private:
  void read_between(int64_t first, int64_t begin, int64_t end, Summary& summary) const;

  Descriptor directory_;
  uint64_t place_ = 0;
  std::array<uint64_t, static_cast<size_t>(Topic::kWantedBlocks) + 1> posted_{};
};

}  // namespace stanch
