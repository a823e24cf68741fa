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

  void clear() { count_ = 0; }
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

  struct Unwound {
    uintptr_t return_address = 0;
    uintptr_t slot = 0;
  };

  void reset(std::span<const Unwound> outwards) {
    depth_ = 0;
    for (size_t index = outwards.size(); index-- > 0;) push(outwards[index], 0);
  }
  void enter(uintptr_t return_address, uintptr_t slot) {
    unwind_to(slot + 1);
    if (depth_ == calls_.size()) depth_ = 0;
    push({return_address, slot}, ++last_serial_);
  }
  void unwind_to(uintptr_t stack_pointer) {
    while (depth_ != 0 && calls_[depth_ - 1].slot < stack_pointer) --depth_;
  }

  Call* innermost() { return depth_ == 0 ? nullptr : &calls_[depth_ - 1]; }

  [[nodiscard]] uintptr_t innermost_slot() const { return depth_ == 0 ? UINTPTR_MAX : calls_[depth_ - 1].slot; }
  [[nodiscard]] static uint64_t serial() { return last_serial_; }

  /// Frames below this address belong to calls made since `serial`. 0 if there are none.
  [[nodiscard]] uintptr_t newer_than(uint64_t serial) const {
    uintptr_t top = 0;
    for (size_t depth = depth_; depth != 0 && calls_[depth - 1].serial > serial; --depth) top = calls_[depth - 1].slot;
    return top;
  }

  /// The place of `instruction`, or of the call that led to it from a frame that is no newer than `serial`.
  /// An instruction of 0 stands for the call that has just been made.
  [[nodiscard]] Place place(uintptr_t instruction, uint64_t serial = UINT64_MAX) const {
    size_t depth = depth_;
    while (depth != 0 && calls_[depth - 1].serial > serial) --depth;
    Place place;
    place.is_exact = depth == depth_ && instruction != 0;
    if (place.is_exact) place.addresses.push_back(instruction + 1);
    for (depth = std::min(depth + 1, depth_); depth != 0 && !place.addresses.full();)
      place.addresses.push_back(calls_[--depth].return_address);
    return place;
  }

 private:
  /// It leaves the old trail's steps in place, since clearing them would cost more than all the rest.
  void push(Unwound frame, uint64_t serial) {
    Call& call = calls_[depth_++];
    call.return_address = frame.return_address;
    call.slot = frame.slot;
    call.serial = serial;
    call.trail.clear();
    call.in_registers = {};
  }

  static inline constinit uint64_t last_serial_ = 0;
  std::array<Call, 512> calls_{};
  size_t depth_ = 0;
};

}  // namespace stanch
