#include "runtime/unwind/walker.h"

#include "base/random.h"
#include "base/sys.h"

namespace stanch {

Step& Walker::cached(uintptr_t return_address) {
  Step& step = cache_[scramble(return_address) % cache_.size()];
  if (step.return_address != return_address) step = {return_address, find_frame_rule(return_address)};
  return step;
}

std::span<Step> Walker::walk(Frame frame, std::span<Step> steps) {
  uintptr_t known_page = frame.sp / kPageSize;
  const auto readable = [&](uintptr_t address) {
    if (address / kPageSize != known_page && !sys::is_readable(address)) return false;
    known_page = address / kPageSize;
    return true;
  };

  steps[0] = cached(frame.return_address());
  size_t depth = 1;
  for (; depth < steps.size() && steps[depth - 1].rule.has_caller(); ++depth) {
    Step& last = steps[depth - 1];
    const uintptr_t sp = last.rule.next_sp(frame);
    if (sp != 0 && (last.rule.saved_bp == 0 || readable(last.rule.saved_bp_at(sp))) && readable(sp)) {
      frame = last.rule.step(frame, sp);
      steps[depth] = cached(frame.return_address());
      if (steps[depth].rule.base != FrameRule::Base::kNotCode) continue;
    }
    // Routes follow rules without checking what they read, so a rule that has once led astray is never used again.
    last.rule = cached(last.return_address).rule = {.base = FrameRule::Base::kOutermost};
    break;
  }
  return steps.first(depth);
}

}  // namespace stanch
