// What happens when the disk fails under shared spans. For the keeper alone.
//
// The kernel marks a page clean even if its write-back fails, and may then drop it and read older bytes in its place.
// So the keeper asks for errors at every step, and at the first makes private copies of all that may not be on the
// disk.
#pragma once

#include "policies/aging/keeper_state.h"

namespace stanch {

class Rescue {
 public:
  explicit Rescue(KeeperState& state) : state_(state) {}

  void step();
  /// For a keeper that is ending, since nobody will hear of errors after it.
  void write_everything();

 private:
  void take_errors(bool asks_kernel);
  void copy_unwritten_pages(const Segment& segment, int error);

  KeeperState& state_;
  Time next_question_{};
};

}  // namespace stanch
