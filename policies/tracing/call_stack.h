// The calls that a followed thread is in, kept up as it goes, which is far quicker than unwinding at each event.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "base/bounded_vector.h"

namespace stanch {

/// Return addresses, innermost first. The first may instead be one past the start of an instruction.
struct Place {
  BoundedVector<uintptr_t, 32> addresses;
  bool is_exact = false;
};

/// Where one call has lately branched, jumped or called from, and where that led.
class Trail {
 public:
  static constexpr size_t kLength = 32;

  void note(uintptr_t instruction) { steps_[count_++ % kLength] = instruction; }
  /// Newest first, each as if it were a return address.
  [[nodiscard]] BoundedVector<uintptr_t, kLength> addresses() const {
    BoundedVector<uintptr_t, kLength> newest_first;
    for (uint64_t count = count_; count != 0 && !newest_first.full();)
      newest_first.push_back(steps_[--count % kLength] + 1);
    return newest_first;
  }

 private:
  std::array<uintptr_t, kLength> steps_{};
  uint64_t count_ = 0;
};

class CallStack {
 public:
  struct Call {
    uintptr_t return_address = 0;
    uintptr_t slot = 0;   ///< Where that is kept.
    uint64_t serial = 0;  ///< Rises with each call that is seen. 0 for one that was found by unwinding.
    Trail trail{};
    std::array<uint32_t, 2> in_registers{};  ///< The numbers of samples that it had at its last branch, or 0.
  };

  /// `outwards` comes from unwinding.
  void reset(std::span<const Call> outwards) {
    calls_.clear();
    for (size_t index = outwards.size(); index-- > 0;) calls_.push_back(outwards[index]);
  }
  void enter(uintptr_t return_address, uintptr_t slot) {
    unwind_to(slot + 1);
    if (calls_.full()) calls_.clear();
    calls_.push_back({return_address, slot, ++last_serial_});
  }
  void unwind_to(uintptr_t stack_pointer) {
    while (!calls_.empty() && calls_[calls_.size() - 1].slot < stack_pointer) calls_.pop_back();
  }

  Call* innermost() { return calls_.empty() ? nullptr : &calls_[calls_.size() - 1]; }

  [[nodiscard]] uintptr_t innermost_slot() const {
    return calls_.empty() ? UINTPTR_MAX : calls_[calls_.size() - 1].slot;
  }
  [[nodiscard]] static uint64_t serial() { return last_serial_; }

  /// Frames below this address belong to calls made since `serial`. 0 if there are none.
  [[nodiscard]] uintptr_t newer_than(uint64_t serial) const {
    uintptr_t top = 0;
    for (size_t depth = calls_.size(); depth != 0 && calls_[depth - 1].serial > serial; --depth)
      top = calls_[depth - 1].slot;
    return top;
  }

  /// The place of `instruction`, or of the call that led to it from a frame that is no newer than `serial`.
  /// An instruction of 0 stands for the call that has just been made.
  [[nodiscard]] Place place(uintptr_t instruction, uint64_t serial = UINT64_MAX) const {
    size_t depth = calls_.size();
    while (depth != 0 && calls_[depth - 1].serial > serial) --depth;
    Place place;
    place.is_exact = depth == calls_.size() && instruction != 0;
    if (place.is_exact) place.addresses.push_back(instruction + 1);
    for (depth = std::min(depth + 1, calls_.size()); depth != 0 && !place.addresses.full();)
      place.addresses.push_back(calls_[--depth].return_address);
    return place;
  }

 private:
  static inline constinit uint64_t last_serial_ = 0;
  BoundedVector<Call, 512> calls_;
};

}  // namespace stanch
