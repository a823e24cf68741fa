// The first round through userfaultfd: park a span, and merge or spill it if it stays quiet. It needs no pause, since a
// parked page cannot change. For the keeper alone.
#pragma once

#include "policies/aging/keeper_state.h"
#include "uffd/parking/monitor.h"

namespace stanch {

class ParkingWatcher {
 public:
  ParkingWatcher(KeeperState& state, Monitor& monitor);

  /// Whether the span should take this route and not the private one.
  bool suits(const Span& span);

  /// Whether new spans should be anonymous, to be parked later. If not, they are better born shared.
  bool is_welcome();

  /// Takes over a claimed span.
  void admit(Span& span);

  /// Ends the watches whose runs have been put back, and spills the runs that have been parked long enough.
  /// Returns true if more are ready.
  bool step();

  /// Puts the span's pages back.
  void withdraw(Span& span) { monitor_.unpark(span.age.watch->parked); }

  /// Ends every watch.
  void abandon();

 private:
  void calibrate();
  [[nodiscard]] Duration cost_of(const Span& span, uint32_t faults) const;
  bool may_move_pinned_page();
  bool may_miss_a_fork();
  [[nodiscard]] bool has_addresses_for(size_t more) const;
  int park(Watch& watch);
  void conclude(Watch& watch);
  bool merge(Watch& watch);
  void spill(std::span<Watch* const> watches);
  void swap_in_file(Watch& watch, const Transfer& transfer, Sharing sharing);

  KeeperState& state_;
  Monitor& monitor_;
  WatchList parked_;
  Duration fault_cost_;
  uint64_t calibrated_faults_;
  Duration calibrated_time_{};
};

}  // namespace stanch
