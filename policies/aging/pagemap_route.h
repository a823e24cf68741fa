// Aging without userfaultfd: the whole route where it is refused, and the second round everywhere, since it cannot trap
// faults on a file. For the keeper alone.
//
// A private page shows no reads, only writes, as a change in its fingerprint. One that stays unchanged is written to
// disk and swapped for the file's page, which stays in the cache. Then the pagemap shows reads too, and only a page
// that goes untouched for another period is dropped. So data that is being read never leaves RAM.
#pragma once

#include "policies/aging/swap_batch.h"

namespace stanch {

class PagemapRoute {
 public:
  PagemapRoute(Ledger& ledger, int monitor_id) : ledger_(ledger), batch_(ledger, monitor_id) {}

  /// Takes over a claimed span.
  void admit(Span& span);

  /// Judges the watches that have run their time, and swaps one batch if one is due. Returns true if more are ready.
  bool step();

  /// Ends every watch.
  void abandon();

 private:
  bool take_fingerprints(Watch& watch, const PageSet& pages);
  PageSet unchanged_pages(const Watch& watch, const PageSet& pages);
  void judge(Watch& watch);
  [[nodiscard]] bool batch_is_due() const;
  void swap_batch();

  Ledger& ledger_;
  SwapBatch batch_;
  WatchList anonymous_;    ///< Watched for writes alone, which takes half a period.
  WatchList file_backed_;  ///< Watched for a whole period.
  WatchList unchanged_;    ///< Waiting for a batch.
};

}  // namespace stanch
