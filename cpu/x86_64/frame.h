#pragma once

#include <ucontext.h>

#include <cstdint>
#include <optional>

namespace stanch {

/// The registers that unwinding needs, as they are on entry to a function.
struct StackFrame {
  uintptr_t sp;  ///< One word below the caller's stack pointer. Here that is where the return address is.
  uintptr_t bp;

  /// Of the call to the function whose __builtin_frame_address(0) this is.
  static StackFrame calling(const void* frame_address) {
    const auto* frame = static_cast<const uintptr_t*>(frame_address);
    return {reinterpret_cast<uintptr_t>(frame + 1), *frame};
  }
  /// As if the interrupted instruction had made a call. Its return_address() means nothing.
  static StackFrame interrupted(const mcontext_t& context) {
    return {static_cast<uintptr_t>(context.gregs[REG_RSP]) - 8, static_cast<uintptr_t>(context.gregs[REG_RBP])};
  }

  [[nodiscard]] uintptr_t return_address() const { return return_address_in(sp); }
  static uintptr_t return_address_in(uintptr_t slot) { return *reinterpret_cast<const uintptr_t*>(slot); }
};

struct FrameRule {
  enum class Base : uint8_t {
    kNotCode,    ///< No loaded object holds the address: it is JIT code, or junk.
    kOutermost,  ///< The walk ends here.
    kStackPointer,
    kFramePointer,
  };

  // DWARF's numbers for the registers.
  static constexpr uint64_t kFramePointerColumn = 6;
  static constexpr uint64_t kStackPointerColumn = 7;
  static constexpr uint64_t kReturnAddressColumn = 16;

  int32_t offset = 0;    ///< From the base to the canonical frame address, just above the next return address.
  int16_t saved_bp = 0;  ///< Where rbp is saved, from the canonical frame address; 0 if it is unchanged.
  Base base = Base::kNotCode;

  /// From a row of the unwind table. `bp` and `return_address` are offsets from the canonical frame address, or 0 if
  /// the register is unchanged, or positive if it is lost.
  static FrameRule of(Base base, int64_t offset, int64_t bp, int64_t return_address) {
    const bool is_bp_in_frame = bp <= 0 && bp >= INT16_MIN && (base == Base::kFramePointer || -bp <= offset);
    if (offset < 8 || offset > INT32_MAX || !is_bp_in_frame || return_address != -8) return {.base = Base::kOutermost};
    return {static_cast<int32_t>(offset), static_cast<int16_t>(bp), base};
  }

  bool operator==(const FrameRule&) const = default;
  [[nodiscard]] bool has_caller() const { return base >= Base::kStackPointer; }
  [[nodiscard]] bool saves_bp() const { return saved_bp != 0; }
  /// Whether the function has nothing on the stack.
  [[nodiscard]] bool is_leaf() const { return base == Base::kStackPointer && offset == 8; }

  /// The `sp` of the caller's frame, or 0 if the registers cannot be right.
  [[nodiscard]] uintptr_t next_sp(StackFrame frame) const {
    const uintptr_t sp = (base == Base::kFramePointer ? frame.bp : frame.sp + 8) + static_cast<uintptr_t>(offset) - 8;
    return is_plausible(frame, sp) ? sp : 0;
  }

  // The words that step() reads, given next_sp(). Each is 0 if that register is unchanged.
  [[nodiscard]] uintptr_t saved_bp_at(uintptr_t sp) const {
    return saves_bp() ? sp + 8 + static_cast<uintptr_t>(saved_bp) : 0;
  }
  [[nodiscard]] static uintptr_t return_address_at(uintptr_t sp) { return sp; }

  [[nodiscard]] StackFrame step(StackFrame frame, uintptr_t sp) const {
    return {sp, saves_bp() ? *reinterpret_cast<const uintptr_t*>(sp + 8 + static_cast<uintptr_t>(saved_bp)) : frame.bp};
  }
  /// The same for a rule whose base is the stack pointer, and whose offset is `stride`. It may lose track of bp.
  [[nodiscard]] static StackFrame stride_from(StackFrame frame, uint32_t stride) {
    return {frame.sp + stride, frame.bp};
  }

  /// The frame of code built with frame pointers, in which rbp points at its own saved value. It has a quicker step.
  [[nodiscard]] bool is_classic() const { return offset == 16 && saved_bp == -16 && base == Base::kFramePointer; }
  static std::optional<StackFrame> classic_step(StackFrame frame) {
    if (!is_plausible(frame, frame.bp + 8)) return std::nullopt;
    return StackFrame{frame.bp + 8, *reinterpret_cast<const uintptr_t*>(frame.bp)};
  }

  /// For the cache of rules: a return address in 47 bits, and a rule in 28 of them. A rule that does not fit comes back
  /// changed, and is then not cached.
  static uintptr_t key_of(uintptr_t return_address) { return return_address; }
  [[nodiscard]] uint64_t packed() const {
    return static_cast<uint64_t>(-saved_bp / 8 & 0xff) << 20 | (static_cast<uint64_t>(offset) & 0xffff8) |
           static_cast<uint64_t>(base);
  }
  static FrameRule unpacked(uint64_t word) {
    return {static_cast<int32_t>(word & 0xffff8), static_cast<int16_t>(-8 * static_cast<int>(word >> 20 & 0xff)),
            static_cast<Base>(word & 7)};
  }

 private:
  static bool is_plausible(StackFrame frame, uintptr_t next_sp) {
    constexpr uintptr_t kLargestFrame = uintptr_t{1} << 20;
    return ((next_sp - frame.sp - 8) & ~(kLargestFrame - 8)) == 0;
  }
};

}  // namespace stanch
