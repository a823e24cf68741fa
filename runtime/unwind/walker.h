// The careful stack walk. It learns each return address's rule once, and checks every address that it reads, so it
// survives coroutine stacks, JIT frames and junk in the frame pointer. It takes no lock, and is safe in a signal
// handler.
#pragma once

#include <array>
#include <atomic>
#include <span>

#include "base/pages.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch {

/// A return address, and the rule that leads from it to the next.
struct Step {
  uintptr_t return_address = 0;
  FrameRule rule;
};

/// The rules that have been learnt, each packed into one word with what identifies its address.
class RuleCache {
 public:
  FrameRule find(uintptr_t return_address) {
    const uintptr_t key = FrameRule::key_of(return_address);
    for (const std::atomic<uint64_t>& entry : sets_[key % kSets]) {
      const uint64_t word = entry.load(std::memory_order_relaxed);
      if (word >> kRuleBits == key / kSets) [[likely]] {
        return FrameRule::unpacked(word);
      }
    }
    return learn(return_address, find_frame_rule(return_address));
  }

  FrameRule learn(uintptr_t return_address, FrameRule rule);

  /// For when code has been unloaded, and other code may take its addresses.
  void forget();

 private:
  static constexpr size_t kSets = 2048;
  static constexpr int kRuleBits = 28;

  std::array<std::array<std::atomic<uint64_t>, 4>, kSets> sets_{};
};

inline constinit RuleCache rule_cache;

/// A thread may keep a Walker, which then need not check the same pages of its stack again.
class Walker {
 public:
  /// Calls `visit(step, frame)` from `frame` outwards, at least once and until it returns false. Returns false if the
  /// last step's rule led astray.
  template <class Visit>
  [[gnu::always_inline]] bool visit_frames(StackFrame frame, Visit visit) {
    return visit_frames_from(frame.return_address(), frame, visit);
  }

  /// The same as if `frame` held the return address `first`.
  template <class Visit>
  [[gnu::always_inline]] bool visit_frames_from(uintptr_t first, StackFrame frame, Visit visit) {
    if (!is_known(frame.sp)) start_at(frame.sp);
    Step step{first, rule_cache.find(first)};
    while (visit(step, frame) && step.rule.has_caller()) {
      const uintptr_t sp = step.rule.next_sp(frame);
      const uintptr_t bp_at = step.rule.saved_bp_at(sp);
      const uintptr_t address_at = step.rule.return_address_at(sp);
      // A return address that is still in a register is the caller's only in the function that was interrupted.
      if (sp == 0 || (bp_at != 0 && !is_readable(bp_at)) ||
          (address_at != 0 ? !is_readable(address_at) : step.return_address == frame.return_address()))
        return false;
      frame = step.rule.step(frame, sp);
      step = {frame.return_address(), rule_cache.find(frame.return_address())};
      if (step.rule.base == FrameRule::Base::kNotCode) return false;
    }
    return true;
  }

  /// Fills `steps`, and returns those that it filled: at least one. Routes may follow their rules unchecked.
  std::span<Step> walk(StackFrame frame, std::span<Step> steps);

 private:
  [[nodiscard]] bool is_known(uintptr_t address) const { return address - known_start_ < known_size_; }
  bool is_readable(uintptr_t address) { return is_known(address) || probe(address); }
  void start_at(uintptr_t sp);
  bool probe(uintptr_t address);

  uintptr_t known_start_ = 0;
  size_t known_size_ = 0;
};

}  // namespace stanch
