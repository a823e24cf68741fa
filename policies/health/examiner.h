// Measures what a verdict rests on, and trades figures with the processes that share the limit or the disk. For the
// keeper alone.
#pragma once

#include "base/kernel/board.h"
#include "policies/health/judge.h"
#include "policies/keeper/keeper.h"

namespace stanch::health {

class Examiner {
 public:
  /// `cause` is why the process would be growing in RAM.
  Facts examine(const Keeper& keeper, Verdict::Cause cause);

  /// Whether this is the one process that should restart now, of those under its limit. The worst goes first, and the
  /// next waits until that has ended.
  bool wins_restart(const Facts& facts, const Verdict& verdict);
  /// For a process that has had its signal, and has not ended.
  void stand_aside_if_overdue();

 private:
  std::optional<Duration> measure_thrashing(const Outlook& outlook);
  void trade_rates(const Keeper& keeper, Facts& facts);

  Board limit_board_;
  Board disk_board_;
  std::optional<Duration> stalled_;  ///< In all, at the last look.
  long disk_waits_ = 0;
  Time looked_at_{};
  double stalled_share_ = 0;
  std::optional<Time> thrashes_since_;
  std::optional<Time> in_need_since_;
  Time restarts_since_{};
  Time other_restarted_at_{};
};

}  // namespace stanch::health
