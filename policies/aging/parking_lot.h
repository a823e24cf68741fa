// The back end that uses userfaultfd. It parks an anonymous span, and merges or spills it if it stays quiet. That needs
// no pause, since a parked page cannot change. For the keeper alone.
#pragma once

#include "policies/aging/keeper_state.h"
#include "uffd/parking/monitor.h"

namespace stanch {

class ParkingLot {
 public:
  ParkingLot(KeeperState& state, Monitor& monitor);

  /// Whether the span can be parked.
  bool suits(const Span& span);
  /// Whether parking can be relied on. If not, the spans of cold sites are better born shared.
  bool is_welcome();

  /// Returns the reason if the span could not be parked.
  std::optional<Stay> begin(Watch& watch);
  /// Nothing if the span was put back for the host's sake, which says nothing about its use.
  std::optional<rule::Observation> observe(Watch& watch);
  /// Puts the span's pages back.
  void withdraw(Watch& watch) { monitor_.unpark(watch.parked); }

  void take(Watch& watch) { queue_.push_back(watch); }
  /// Merges and spills one batch. Returns true if more are waiting.
  bool step();

 private:
  void calibrate();
  [[nodiscard]] Duration cost_of(const Span& span, uint32_t faults) const;
  bool may_move_pinned_page();
  bool may_miss_a_fork();
  int park(Watch& watch);
  bool merge(Watch& watch);
  void spill(std::span<Watch* const> watches);
  void swap_in_file(Watch& watch, const Transfer& transfer, Sharing sharing);

  KeeperState& state_;
  Monitor& monitor_;
  WatchList queue_;
  Duration fault_cost_;
  uint64_t calibrated_faults_;
  Duration calibrated_time_{};
};

}  // namespace stanch
