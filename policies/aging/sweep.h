// The sweep visits the file-backed spans in turn, to notice pages that have come back to RAM or been freed. For the
// keeper alone.
#pragma once

#include "policies/aging/gauge.h"
#include "policies/aging/readahead.h"

namespace stanch {

class Sweep {
 public:
  Sweep(KeeperState& state, const Gauge& gauge) : state_(state), gauge_(gauge), readahead_(state, gauge) {}

  /// Looks at the next few spans. Returns true while the host reads from disk or rewrites the file, which calls for a
  /// short tick. Sparse spans that are shared are handed back for merging only if `may_merge_shared`.
  bool step(bool may_merge_shared);

  /// Also for a span that has emptied: an object is often read just before it is freed.
  void look_for_returns(Span& span);

 private:
  void visit(Span& span, bool may_merge_shared);
  void note_return(Span& span, size_t pages);
  void hurry();
  void look_for_rewrites(Span& span);
  void drop_cache_behind_copies(Span& span);

  KeeperState& state_;
  const Gauge& gauge_;
  Readahead readahead_;

  /// The sweep earns time from the host's page faults and frees, since only those give it something to find. This is
  /// what it has earned so.
  Duration justified_{};
  Duration found_{};   ///< The time that this step has gained by the returns that it has found.
  Duration earned_{};  ///< The time that the round may take next. It is negative after an overrun.

  // The host's recent reads and waits for the disk, for which no returned page has been charged yet.
  size_t unexplained_pages_ = 0;
  size_t unexplained_waits_ = 0;
  size_t visits_in_hurry_ = 0;
  size_t made_private_bytes_ = 0;  ///< Since the host began its latest burst of rewrites.
  size_t spans_in_lap_ = 0;        ///< Counting them walks the list, so it is not done often.
  Time next_count_{};
  uint32_t ended_scans_ = 0;
};

}  // namespace stanch
