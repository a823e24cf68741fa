// The back end for shared spans. Their pages are the file's, so they leave RAM by being written. For the keeper alone.
#pragma once

#include "policies/aging/keeper_state.h"

namespace stanch {

class WriteBack {
 public:
  explicit WriteBack(KeeperState& state) : state_(state) {}

  void take(Watch& watch) { queue_.push_back(watch); }
  /// Writes one batch. Returns true if more are waiting.
  bool step();

 private:
  void start(const Watch& watch) const;
  void finish(Watch& watch);

  KeeperState& state_;
  WatchList queue_;
};

}  // namespace stanch
