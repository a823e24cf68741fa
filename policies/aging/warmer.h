// Keeps the heap's warm stock (policies/heap/stock.h) ahead of a host that leaks quickly. For the keeper alone.
#pragma once

#include "policies/aging/keeper_state.h"
#include "policies/aging/recent_bytes.h"

namespace stanch {

class Warmer {
 public:
  explicit Warmer(KeeperState& state);

  /// Brings the warm stock to the size that the host's pace calls for.
  void step();
  /// Gives up the whole warm stock.
  void abandon();

 private:
  [[nodiscard]] size_t wanted_bytes() const;
  bool add_chunk();

  KeeperState& state_;
  RecentBytes asked_;
  Time resting_until_;
  bool is_shared_ = false;
};

}  // namespace stanch
