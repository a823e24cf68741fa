// How to get from one frame to its caller's, as .eh_frame tells it. No frame pointer is needed.
#pragma once

#include <cstdint>

namespace stanch {

/// The registers that unwinding needs, as they are on entry to a function.
struct StackFrame {
  uintptr_t sp;  ///< Where the return address is.
  uintptr_t bp;

  /// Of the call to the function whose __builtin_frame_address(0) this is.
  static StackFrame calling(const void* frame_address) {
    const auto* frame = static_cast<const uintptr_t*>(frame_address);
    return {reinterpret_cast<uintptr_t>(frame + 1), *frame};
  }

  [[nodiscard]] uintptr_t return_address() const { return *reinterpret_cast<const uintptr_t*>(sp); }
};

struct FrameRule {
  enum class Base : uint8_t {
    kNotCode,    ///< No loaded object holds the address: it is JIT code, or junk.
    kOutermost,  ///< The walk ends here.
    kStackPointer,
    kFramePointer,
  };

  int32_t offset = 0;    ///< From the base to the canonical frame address, just above the next return address.
  int16_t saved_bp = 0;  ///< Where rbp is saved, from the canonical frame address; 0 if it is unchanged.
  Base base = Base::kNotCode;

  [[nodiscard]] bool has_caller() const { return base >= Base::kStackPointer; }

  /// Where the caller's return address is, or 0 if the registers cannot be right.
  [[nodiscard]] uintptr_t next_sp(StackFrame frame) const {
    const uintptr_t sp = (base == Base::kFramePointer ? frame.bp : frame.sp + 8) + static_cast<uintptr_t>(offset) - 8;
    return is_plausible(frame, sp) ? sp : 0;
  }

  static bool is_plausible(StackFrame frame, uintptr_t next_sp) {
    constexpr uintptr_t kLargestFrame = uintptr_t{1} << 20;
    return ((next_sp - frame.sp - 8) & ~(kLargestFrame - 8)) == 0;
  }

  /// The frame of code built with frame pointers, in which rbp points at its own saved value.
  [[nodiscard]] bool is_classic() const { return offset == 16 && saved_bp == -16 && base == Base::kFramePointer; }

  /// Where rbp is saved, given next_sp().
  [[nodiscard]] uintptr_t saved_bp_at(uintptr_t sp) const { return sp + 8 + static_cast<uintptr_t>(saved_bp); }

  [[nodiscard]] StackFrame step(StackFrame frame, uintptr_t sp) const {
    return {sp, saved_bp != 0 ? *reinterpret_cast<const uintptr_t*>(saved_bp_at(sp)) : frame.bp};
  }
};

/// The rule at a return address. It takes no lock and allocates nothing, so it is safe inside the loader's and libgcc's
/// own calls to malloc.
FrameRule find_frame_rule(uintptr_t return_address);

/// Whether one entry of the unwind table is the nearest to both addresses.
bool are_in_one_function(uintptr_t one, uintptr_t other);

}  // namespace stanch
