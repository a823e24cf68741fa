// cpu/x86_64/frame.h says what each name means. A call puts its return address in the link register here, and each
// function saves that where it likes, so a frame carries the address itself.
#pragma once

#include <optional>

#include "cpu/arm64/basics.h"

namespace stanch {

/// entry.S builds one.
struct StackFrame {
  uintptr_t sp;
  uintptr_t bp;
  uintptr_t link;

  /// The default argument is worked out in the caller. It needs GCC, since clang's is the frame pointer.
  static StackFrame calling(const void* frame_address, const void* callers_stack = __builtin_dwarf_cfa()) {
    const auto* record = static_cast<const uintptr_t*>(frame_address);
    return {reinterpret_cast<uintptr_t>(callers_stack) - 8, record[0], cpu::without_signature(record[1])};
  }
  static StackFrame interrupted(const mcontext_t& context) {
    return {context.sp - 8, context.regs[29], cpu::without_signature(context.regs[30])};
  }

  [[nodiscard]] uintptr_t return_address() const { return link; }
  static uintptr_t return_address_in(uintptr_t slot) {
    return cpu::without_signature(*reinterpret_cast<const uintptr_t*>(slot));
  }
};

struct FrameRule {
  enum class Base : uint8_t { kNotCode, kOutermost, kStackPointer, kFramePointer };
  enum class SavedBp : uint8_t { kUnchanged, kBelowLink, kLost };

  static constexpr uint64_t kFramePointerColumn = 29;
  static constexpr uint64_t kReturnAddressColumn = 30;
  static constexpr uint64_t kStackPointerColumn = 31;

  int32_t offset = 0;
  uint16_t link_depth = 0;  ///< In words below the canonical frame address; 0 if it is still in its register.
  SavedBp saved_bp{};
  Base base = Base::kNotCode;

  static FrameRule of(Base base, int64_t offset, int64_t bp, int64_t link) {
    const bool is_link_in_frame =
        link <= 0 && link % 8 == 0 && -link / 8 <= UINT16_MAX && (base == Base::kFramePointer || -link <= offset);
    if (offset < 0 || offset > INT32_MAX || !is_link_in_frame) return {.base = Base::kOutermost};
    const bool is_below_link = link != 0 && bp == link - 8 && (base == Base::kFramePointer || -bp <= offset);
    return {static_cast<int32_t>(offset), static_cast<uint16_t>(-link / 8),
            bp == 0         ? SavedBp::kUnchanged
            : is_below_link ? SavedBp::kBelowLink
                            : SavedBp::kLost,
            base};
  }

  bool operator==(const FrameRule&) const = default;
  [[nodiscard]] bool has_caller() const { return base >= Base::kStackPointer; }
  [[nodiscard]] bool saves_bp() const { return saved_bp != SavedBp::kUnchanged; }
  [[nodiscard]] bool is_leaf() const { return base == Base::kStackPointer && offset == 0; }

  [[nodiscard]] uintptr_t next_sp(StackFrame frame) const {
    constexpr uintptr_t kLargestFrame = uintptr_t{1} << 20;
    const uintptr_t sp = (base == Base::kFramePointer ? frame.bp : frame.sp + 8) + static_cast<uintptr_t>(offset) - 8;
    const uintptr_t size = sp - frame.sp;
    return (size & ~(kLargestFrame - 16)) == 0 && 8U * link_depth <= size ? sp : 0;
  }

  [[nodiscard]] uintptr_t saved_bp_at(uintptr_t sp) const {
    return saved_bp == SavedBp::kBelowLink ? return_address_at(sp) - 8 : 0;
  }
  [[nodiscard]] uintptr_t return_address_at(uintptr_t sp) const {
    return link_depth != 0 ? sp + 8 - 8U * link_depth : 0;
  }

  [[nodiscard]] StackFrame step(StackFrame frame, uintptr_t sp) const {
    const uintptr_t bp = saved_bp == SavedBp::kBelowLink ? *reinterpret_cast<const uintptr_t*>(saved_bp_at(sp))
                         : saves_bp()                    ? 0
                                                         : frame.bp;
    return {sp, bp, link_depth != 0 ? StackFrame::return_address_in(return_address_at(sp)) : frame.link};
  }
  [[nodiscard]] StackFrame stride_from(StackFrame frame, uint32_t stride) const {
    return step(frame, frame.sp + stride);
  }

  /// No one layout is common here, since the frame's size is part of the rule.
  [[nodiscard]] static bool is_classic() { return false; }
  static std::optional<StackFrame> classic_step(StackFrame /*frame*/) { return std::nullopt; }

  /// An interrupted instruction is named by its address plus one, which has the rule of the address after it.
  static uintptr_t key_of(uintptr_t return_address) { return (return_address + 3) / 4; }
  /// GCC saves the link near the bottom of the frame, and clang near the top.
  [[nodiscard]] uint64_t packed() const {
    const bool is_from_bottom = link_depth >= 1024;
    const auto distance = static_cast<uint64_t>(is_from_bottom ? offset / 8 - link_depth : link_depth);
    return (static_cast<uint64_t>(offset) / 16 & 0x1fff) << 15 | (distance & 0x3ff) << 5 | (is_from_bottom ? 16 : 0) |
           static_cast<uint64_t>(saved_bp) << 2 | static_cast<uint64_t>(base);
  }
  static FrameRule unpacked(uint64_t word) {
    const auto offset = static_cast<int32_t>((word >> 15 & 0x1fff) * 16);
    const auto distance = static_cast<int32_t>(word >> 5 & 0x3ff);
    return {offset, static_cast<uint16_t>((word & 16) != 0 ? offset / 8 - distance : distance),
            static_cast<SavedBp>(word >> 2 & 3), static_cast<Base>(word & 3)};
  }
};

}  // namespace stanch
