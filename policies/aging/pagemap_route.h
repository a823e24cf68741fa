// Aging without userfaultfd: the whole route where it is refused, and the second round everywhere, since it cannot trap
// faults on a file. For the keeper alone.
//
// A private page shows no reads, only writes, as a change in its fingerprint. One that stays unchanged is written to
// disk and swapped for the file's page, which stays in the cache. Then the pagemap shows reads too, and only a page
// that goes untouched for another period is dropped. So data that is being read never leaves RAM.
#pragma once

#include "policies/aging/ledger.h"
#include "uffd/spill/rewrite.h"

namespace stanch {

class PagemapRoute {
 public:
  PagemapRoute(Ledger& ledger, int monitor_id) : ledger_(ledger), monitor_id_(monitor_id) {}

  /// Takes over a claimed span.
  void admit(Span& span);

  /// Judges the watches that have run their time, and rewrites one batch if one is due. Returns true if more are ready.
  bool step();

  /// Ends every watch.
  void abandon();

 private:
  static constexpr size_t kBatchSpans = 128;

  struct Job {
    Span* span = nullptr;
    Rewrite rewrite;
    bool ready = false;
  };

  bool can_pause();
  bool take_fingerprints(Watch& watch, const PageSet& pages);
  PageSet unchanged_pages(const Watch& watch, const PageSet& pages);
  void judge(Watch& watch);
  [[nodiscard]] bool batch_is_due() const;
  void rewrite_batch();
  void swap_in_pauses();
  void watch_for_reads(Span& span, Rewrite& rewrite);

  Ledger& ledger_;
  int monitor_id_;
  WatchList anonymous_;    ///< Watched for writes alone, which takes half a period.
  WatchList file_backed_;  ///< Watched for a whole period.
  WatchList unchanged_;    ///< Waiting for a batch.
  BoundedVector<Job, kBatchSpans> jobs_;
  Time next_check_{};
  bool pause_possible_ = false;
  unsigned failed_batches_ = 0;
  unsigned obstacles_in_a_row_ = 0;
};

}  // namespace stanch
