// Aging the private spans that cannot be parked: those that map a file privately, and without userfaultfd, the few that
// are anonymous. For the keeper alone.
//
// A file's page is unmapped, so that the pagemap shows a touch, and has left RAM if it stays so. A private copy shows
// only writes, as a change in its fingerprint. One that stays unchanged is stranded until a pause can swap it for a
// file's page.
#pragma once

#include "policies/aging/swap_batch.h"

namespace stanch {

class PrivateWatcher {
 public:
  explicit PrivateWatcher(KeeperState& state) : state_(state), batch_(state) {}

  /// Takes over a claimed span.
  void admit(Span& span);

  /// Judges the watches that have run their time, and swaps one batch if one is due. Returns true if more are ready.
  bool step();

  /// Whether a sparse span that is already on disk could be merged now, with no thread noticing.
  bool may_merge_spilled() { return batch_.can_pause(Pause::Need::kOptional); }
  /// Ends every watch.
  void abandon();

 private:
  void judge(Watch& watch);
  void note_writes(Span& span, const PageSet& own, const PageSet& unchanged);
  [[nodiscard]] bool batch_is_due() const;
  void swap_batch();

  KeeperState& state_;
  SwapBatch batch_;
  WatchList anonymous_;    ///< Watched for writes alone, which takes half a period.
  WatchList file_backed_;  ///< Watched for a whole period.
  WatchList unchanged_;    ///< Waiting for a batch.
};

}  // namespace stanch
