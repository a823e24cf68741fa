// Keeps the heap's stock of shared memory (policies/heap/stock.h) ahead of the host. For the keeper alone.
#pragma once

#include "policies/aging/keeper_state.h"

namespace stanch {

class Supplier {
 public:
  explicit Supplier(KeeperState& state) : state_(state) {}

  /// Says which new spans can be born shared, and brings the stock to the size that the host's pace calls for.
  void step();
  [[nodiscard]] size_t in_stock() const { return in_stock_; }
  /// Takes an emptied span back into the stock, if it is shared and the stock has room.
  bool take_back(Span& span);
  /// Gives up the whole stock.
  void abandon();

  [[nodiscard]] bool is_in_demand() const { return now() - last_demand_ < 2s; }

 private:
  [[nodiscard]] size_t wanted_bytes() const;
  /// Returns 0, or an error for Disk::report_failure().
  int add(size_t size);
  int share(PageRange range);
  void trim(size_t kept);

  KeeperState& state_;
  size_t in_stock_ = 0;
  double recent_bytes_ = 0;  ///< What the host has asked for in about the last half second.
  Time last_step_{};
  Time last_demand_{};
  Time resting_until_{};
};

}  // namespace stanch
