// The spans that share a pause: each is copied to a segment or to frames first, and compared and swapped while the host
// stands still. For the keeper alone.
#pragma once

#include "policies/aging/sparse.h"
#include "uffd/spill/rewrite.h"

namespace stanch {

class SwapBatch {
 public:
  explicit SwapBatch(KeeperState& state) : state_(state) {}

  /// Whether a pause can be had, as of a recent look.
  bool can_pause(Pause::Need need);
  [[nodiscard]] bool is_full() const {
    return jobs_.full() || bytes_ >= kBatchBytes || mapped_bytes_ > state_.survey.spare_address_space();
  }

  /// Takes the span of a watch that found `watch.own` unchanged. If nothing can be done with it, the watch is ended.
  void add(Watch& watch);

  /// Makes the swaps. The watches of spans that now map a segment privately move to `spilled`; the others are ended.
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

  /// Nothing if the pause is not worth having yet.
  [[nodiscard]] std::optional<Pause::Need> need_for(bool merging) const;
  bool asks_for_pause(bool merging);
  bool plan_merge_of(Job& job);
  bool plan_rewrite_of(Job& job, const PageSet& own);
  void swap_in_pauses();
  void conclude_rewrite(Job& job, WatchList& spilled);

  KeeperState& state_;
  BoundedVector<Job, kBatchSpans> jobs_;
  size_t bytes_ = 0;
  size_t mapped_bytes_ = 0;  ///< A job maps its span twice more.
  Pause::Need need_{};       ///< The greatest of the jobs'.

  struct Look {
    Time valid_until{};
    std::optional<std::string_view> obstacle;
  };
  std::array<Look, 3> looks_;  ///< For each need but a scan's.
  Time resting_until_{};
  unsigned failed_batches_ = 0;
  unsigned refusals_in_a_row_ = 0;
};

}  // namespace stanch
