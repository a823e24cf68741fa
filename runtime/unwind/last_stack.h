// A thread's last whole stack. The next one shares most of its outer frames, and checking those is several times
// quicker than walking them.
#pragma once

#include <bit>
#include "base/bounded_vector.h"
#include "runtime/unwind/walker.h"

namespace stanch {

/// Of a list of return addresses. It comes out the same whichever end the list is built from.
class StackHash {
 public:
  void add_outer(uintptr_t address) { value_ += term(address) * std::exchange(power_, power_ * kBase); }
  static uint64_t with_inner(uint64_t value, uintptr_t address) { return value * kBase + term(address); }
  [[nodiscard]] uint64_t value() const { return value_; }

 private:
  static constexpr uint64_t kBase = 0xbf58476d1ce4e5b9;
  static uint64_t term(uintptr_t address) { return std::rotl(address * 0x9e3779b97f4a7c15, 29); }

  uint64_t value_ = 0;
  uint64_t power_ = 1;
};

template <size_t kDeepest>
class LastStack {
 public:
  /// Makes it the innermost frames from `frame` outwards.
  void follow(Walker& walker, StackFrame frame) {
    size_t kept = is_whole_ ? size_ : 0;
    bool has_joined = false;
    fresh_.clear();
    walker.visit_frames(frame, [&](const Step& step, StackFrame at) {
      while (kept != 0 && frames_[kept - 1].sp < at.sp) --kept;
      if (kept != 0 && frames_[kept - 1].sp == at.sp && fresh_.size() + kept <= kDeepest) {
        const size_t changed = find_change(kept, step.return_address, at.bp);
        has_joined = changed == kept;
        if (has_joined) return false;
        kept = changed;
      }
      const FrameRule rule = step.rule;
      fresh_.push_back({at.sp, step.return_address, rule.base == FrameRule::Base::kFramePointer ? at.bp : 0,
                        rule.saved_bp_at(rule.next_sp(at)), rule.return_address_at(rule.next_sp(at)), 0});
      return !fresh_.full();
    });
    size_ = has_joined ? kept : 0;
    is_whole_ = !fresh_.full();
    for (size_t index = fresh_.size(); index-- > 0; ++size_) {
      frames_[size_] = fresh_[index];
      frames_[size_].hash = StackHash::with_inner(hash(), fresh_[index].return_address);
    }
  }

  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] uintptr_t return_address(size_t depth) const { return frames_[size_ - 1 - depth].return_address; }
  [[nodiscard]] uint64_t hash() const { return size_ != 0 ? frames_[size_ - 1].hash : 0; }

 private:
  struct Frame {
    uintptr_t sp;
    uintptr_t return_address;
    uintptr_t bp;           ///< 0 unless it says where the next frame is.
    uintptr_t saved_bp_at;  ///< 0 if the next frame has the same.
    uintptr_t next_address_at;
    uint64_t hash;  ///< From here outwards.
  };

  /// The index of the innermost of the first `count` that a walk would no longer find, or `count`.
  [[nodiscard]] size_t find_change(size_t count, uintptr_t return_address, uintptr_t bp) const {
    for (size_t index = count; index-- > 0;) {
      const Frame& frame = frames_[index];
      if (return_address != frame.return_address || (frame.bp != 0 && frame.bp != bp)) return index;
      if (index == 0) break;
      return_address = StackFrame::return_address_in(frame.next_address_at);
      if (frame.saved_bp_at != 0) bp = *reinterpret_cast<const uintptr_t*>(frame.saved_bp_at);
    }
    return count;
  }

  std::array<Frame, kDeepest> frames_{};  ///< Outermost first.
  size_t size_ = 0;
  bool is_whole_ = false;
  BoundedVector<Frame, kDeepest> fresh_;
};

}  // namespace stanch
