// What happens when the disk fails under shared spans. For the keeper alone.
//
// The keeper asks the kernel for errors at every step. At the first it settles each span that may not be on the disk
// (policies/heap/doubt.h), and tells the forked processes that map the file to do the same.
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
