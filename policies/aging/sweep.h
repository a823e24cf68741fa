// The round of the file-backed spans, which notices pages that have come back or been freed. For the keeper alone.
#pragma once

#include "policies/aging/readahead.h"

namespace stanch {

class Sweep {
 public:
  explicit Sweep(KeeperState& state) : state_(state), readahead_(state) {}

  /// Looks at the next few spans. Returns true while the host is reading from disk, which calls for a short tick.
  /// Sparse spans that are shared are handed back for merging only if `may_merge_shared`.
  bool step(bool may_merge_shared);

  /// Also for a span that has emptied: an object is often read just before it is freed.
  void look_for_returns(Span& span);

  [[nodiscard]] bool host_is_reading_back() const { return now() - last_return_ < pressure::period(); }

 private:
  void visit(Span& span, bool may_merge_shared);
  void note_return(Span& span, const PageSet& touched, size_t pages);
  void drop_cache_behind_copies(Span& span);

  KeeperState& state_;
  Readahead readahead_;
  Time last_step_{};
  Time last_return_{};
  Time last_major_fault_{};
  long faults_ = 0;
  long sectors_read_ = 0;
  long major_faults_ = 0;
  uint32_t fault_epoch_ = 1;
  bool stalling_ = false;
};

}  // namespace stanch
