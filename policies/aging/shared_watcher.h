// Aging the spans that live in a shared mapping of the spill file. For the keeper alone.
//
// Their pages are the file's, so unmapping one loses no write, and no thread is ever stopped. A span is unmapped, the
// pagemap shows which pages are touched in the next period, and then it is written back. Meanwhile the fingerprints of
// a few pages show whether it is rewritten all the time, in which case it is made private.
#pragma once

#include "policies/aging/keeper_state.h"

namespace stanch {

class SharedWatcher {
 public:
  explicit SharedWatcher(KeeperState& state) : state_(state) {}

  /// Takes over a claimed span.
  void admit(Span& span);
  /// Judges the watches that have run their time, and writes one batch back. Returns true if more are ready.
  bool step();
  /// Ends every watch.
  void abandon();

 private:
  [[nodiscard]] PageSet mapped_pages(const Run& run) const;
  /// Each returns false if it has ended the watch.
  bool unmap(Watch& watch);
  bool is_still_shared(Watch& watch);
  bool is_unwritten(Watch& watch);
  bool judge(Watch& watch);

  void end_probe(Watch& watch);
  void make_private(Span& span);
  void conclude(Watch& watch);

  KeeperState& state_;
  WatchList probed_;    ///< Watched for writes, for a fraction of a period.
  WatchList unmapped_;  ///< Watched for any touch, for a whole one.
};

}  // namespace stanch
