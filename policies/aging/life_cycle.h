// Takes each span that is due through its life cycle: the rule decides, and a back end acts. For the keeper alone.
#pragma once

#include "policies/aging/parking_lot.h"
#include "policies/aging/resharing.h"
#include "policies/aging/write_back.h"

namespace stanch {

class LifeCycle {
 public:
  /// `monitor` is null without userfaultfd.
  LifeCycle(KeeperState& state, Monitor* monitor);

  /// Finds out whether this host can be parked and paused, and records that in the conditions.
  void survey_back_ends();
  /// Returns true if more work is ready. `host_is_quiet` allows work that saves only disk space.
  bool step(bool host_is_quiet);
  /// Whether a sparse span that is shared and spilled could be merged now, with no thread noticing.
  [[nodiscard]] bool may_merge_shared() const { return may_merge_shared_; }
  /// Ends the span's watch, if it has one, with its pages in place.
  void withdraw(Span& span);
  /// Ends every watch.
  void abandon();

 private:
  std::optional<Stay> obstacle_to(const Span& span);
  bool examine_due_spans();
  void examine(Span& span);
  bool judge_due_watches();
  void judge(Watch& watch);

  KeeperState& state_;
  std::optional<ParkingLot> parking_lot_;
  PauseBatch pause_batch_{state_};
  WriteBack write_back_{state_};
  Resharing resharing_{state_, pause_batch_};

  bool may_merge_shared_ = false;
  bool was_idle_ = false;
  Time could_pause_at_{};
  Time next_search_for_excess_{};
};

}  // namespace stanch
