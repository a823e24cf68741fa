// The back end for private pages that are not parked. Each span is copied to a segment or to frames first. Then, while
// the host is paused, it is compared with its copy and mapped from there. For the keeper alone.
#pragma once

#include "policies/aging/keeper_state.h"
#include "uffd/merge/merge.h"
#include "uffd/pause/pause.h"
#include "uffd/spill/rewrite.h"

namespace stanch {

class PauseBatch {
 public:
  explicit PauseBatch(KeeperState& state) : state_(state) {}

  /// Whether a pause can be had, as of a recent look.
  bool can_pause(Pause::Need need);
  /// Takes a watch that found `watch.own` unchanged. A span with no such pages, and nothing to merge, settles at once.
  void take(Watch& watch);
  /// Moves one batch, if enough is waiting. Returns true if another is ready.
  bool step();

 private:
  static constexpr size_t kBatchSpans = 128;

  struct Job {
    Span* span = nullptr;
    arena::Owned<Merge> merge;  ///< Null if the job spills its span instead of merging it.
    Rewrite rewrite;
    bool ready = false;
  };
  struct Look {
    Time valid_until{};
    std::optional<std::string_view> obstacle;
  };

  [[nodiscard]] size_t batch_bytes() const;
  [[nodiscard]] bool is_due() const;
  /// Nothing if the pause is not worth having yet.
  [[nodiscard]] std::optional<Pause::Need> need_for(bool merging) const;
  bool asks_for_pause(bool merging);
  void add(Watch& watch);
  bool plan_merge_of(Job& job);
  bool plan_rewrite_of(Job& job, const PageSet& own);
  void note_failure();
  void swap_in_pauses();
  void conclude_rewrite(Job& job);

  KeeperState& state_;
  WatchList queue_;
  BoundedVector<Job, kBatchSpans> jobs_;
  size_t bytes_ = 0;
  size_t mapped_bytes_ = 0;  ///< The addresses that the jobs take. Each maps its span twice more.
  Pause::Need need_{};       ///< The greatest of the jobs'.
  /// What last stood in the way of a pause. One is kept for each Pause::Need up to kVital.
  std::array<Look, 4> looks_;
  Time resting_until_{};
  bool has_seen_leak_ = false;  ///< A healthy program is not told that its pages stay in RAM.
  unsigned failed_batches_ = 0;
  unsigned refusals_in_a_row_ = 0;
};

}  // namespace stanch
