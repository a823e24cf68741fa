// Spilling pages that nothing guards against writes: copy them to disk, and then, in a pause, compare them with the
// copy and map that in their place.
//
// Only the comparison decides what is replaced. A page that changed after it was copied stays in RAM.
#pragma once

#include "uffd/pause/pause.h"
#include "uffd/spill/disk.h"
#include "uffd/spill/writer.h"

namespace stanch {

class Rewrite {
 public:
  /// Plans to write private copies back to the blocks behind them. False if a forked process may still read those.
  bool plan_in_place(Disk& disk, Run& run, const PageSet& pages);

  /// Plans to write the run to fresh blocks. Only its `live` pages keep their bytes.
  bool plan_whole(Disk& disk, Run& run, const PageSet& live, Sharing sharing);

  Transfer& transfer() { return transfer_; }

  /// After the write: maps what the swap needs, so that the pause does not have to.
  bool prepare();

  void swap(Disk& disk, const Pause& pause);

  /// After the pause, or without one: settles the accounts. Returns whether the swap was made.
  bool finish(Disk& disk);

  /// The pages that changed after they were copied, and so stay in RAM.
  [[nodiscard]] const PageSet& kept() const { return kept_; }

 private:
  Run* run_ = nullptr;
  Transfer transfer_;
  PageSet compared_;
  PageSet kept_;
  Staging copy_;     ///< For comparing. It is not the mapping that is installed, whose pages must start out unmapped.
  Staging staging_;  ///< Empty if the pages go back to the blocks that they came from.
  Segment* replaced_ = nullptr;
  Sharing sharing_ = Sharing::kPrivate;
  bool in_place_ = false;
  bool swapped_ = false;
};

}  // namespace stanch
