// Sees a pointer being taken out of an array that keeps count of its own length, as a free list, a vector or a queue
// does. The slot then holds a dead copy, whose overwriting loses nothing. Plain logic.
#pragma once

#include <cstdint>
#include <optional>

namespace stanch {

/// It pairs the load of a slot with the change of a count or an end pointer, in either order, if they come close
/// together.
class Removals {
 public:
  struct Load {
    uintptr_t slot = 0;
    std::optional<uint64_t> index;
    bool may_be_element = false;  ///< Its address was computed: it is neither a global nor plainly a field.
  };

  void step() { ++steps_; }

  // Each of these returns the slot that has been emptied, or 0.

  uintptr_t note_load(const Load& load) {
    load_ = load;
    loaded_at_ = steps_;
    return match();
  }

  /// A word that is on no stack has gone from `before` to `after`.
  uintptr_t note_change(uint64_t before, uint64_t after) {
    if (before == after || after - before + kLargestElement > 2 * kLargestElement) return 0;
    before_ = before;
    after_ = after;
    changed_at_ = steps_;
    return match();
  }

  /// Filling a slot moves the same counts.
  void note_filled() { loaded_at_ = changed_at_ = 0; }

  /// The slot that was loaded a moment ago, or 0.
  [[nodiscard]] uintptr_t recent_load() const { return is_recent(loaded_at_) ? load_.slot : 0; }

 private:
  static constexpr uint64_t kWindow = 24;
  static constexpr uint64_t kLargestElement = 256;

  [[nodiscard]] bool is_recent(uint64_t step) const { return steps_ - step <= kWindow; }

  [[nodiscard]] uintptr_t match() const {
    if (!is_recent(loaded_at_) || !is_recent(changed_at_)) return 0;
    const bool pops = after_ + 1 == before_ && load_.may_be_element;
    const bool dequeues = before_ + 1 == after_ && (load_.index == before_ || load_.index == before_ * sizeof(void*));
    const bool passes_slot = before_ <= load_.slot && load_.slot < after_;
    return pops || dequeues || passes_slot ? load_.slot : 0;
  }

  uint64_t steps_ = kWindow + 1;
  Load load_;
  uint64_t loaded_at_ = 0;
  uint64_t before_ = 0;
  uint64_t after_ = 0;
  uint64_t changed_at_ = 0;
};

}  // namespace stanch
