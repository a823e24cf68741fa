// The careful stack walk, for samples. It learns each return address's rule once, and checks every address that it
// reads, so it survives coroutine stacks, JIT frames and junk in rbp. The sites' lock guards a Walker.
#pragma once

#include <array>
#include <span>

#include "runtime/unwind/frame_rule.h"

namespace stanch {

/// A return address, and the rule that leads from it to the next.
struct Step {
  uintptr_t return_address = 0;
  FrameRule rule;
};

class Walker {
 public:
  /// Fills `steps` from `frame` outwards, and returns those that it filled: at least one.
  std::span<Step> walk(Frame frame, std::span<Step> steps);

  /// For when code has been unloaded, and other code may take its addresses.
  void forget_rules() { cache_.fill({}); }

 private:
  Step& cached(uintptr_t return_address);

  std::array<Step, 2048> cache_{};
};

}  // namespace stanch
