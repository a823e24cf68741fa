// The spans that share a pause: each is copied to a segment or to frames first, and compared and swapped while the host
// stands still. For the keeper alone.
#pragma once

#include "policies/aging/sparse.h"
#include "uffd/spill/rewrite.h"

namespace stanch {

class SwapBatch {
 public:
  SwapBatch(Ledger& ledger, int monitor_id) : ledger_(ledger), monitor_id_(monitor_id) {}

  /// Whether a pause can be had, as of a recent look. If not, the cause is logged once.
  bool can_pause();

  [[nodiscard]] bool is_full() const { return jobs_.full() || bytes_ >= kBatchBytes; }

  /// Takes the span of a watch that found `watch.own` unchanged. If nothing can be done with it, the watch is ended.
  void add(Watch& watch);

  /// Makes the swaps. The watches of spans that now map a segment move to `spilled`; the others are ended.
  void run(WatchList& spilled);

 private:
  static constexpr size_t kBatchSpans = 128;
  /// A batch is in RAM twice until it is swapped.
  static constexpr size_t kBatchBytes = 16 * kMiB;

  struct Job {
    Span* span = nullptr;
    arena::Owned<Merge> merge;  ///< If it is null, the job is a rewrite.
    Rewrite rewrite;
    bool ready = false;
  };

  bool plan_merge_of(Job& job);
  bool plan_rewrite_of(Job& job, const PageSet& own);
  void swap_in_pauses();
  void conclude_rewrite(Job& job, WatchList& spilled);

  Ledger& ledger_;
  int monitor_id_;
  BoundedVector<Job, kBatchSpans> jobs_;
  size_t bytes_ = 0;
  Time next_check_{};
  bool pause_possible_ = false;
  unsigned failed_batches_ = 0;
  unsigned obstacles_in_a_row_ = 0;
};

}  // namespace stanch
