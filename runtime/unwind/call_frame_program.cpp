#include "runtime/unwind/call_frame_program.h"

namespace stanch {
namespace {

constexpr uint64_t kFramePointer = FrameRule::kFramePointerColumn;
constexpr uint64_t kReturnAddress = FrameRule::kReturnAddressColumn;

enum Operation : uint8_t {
  kNop = 0x00,
  kAdvance1 = 0x02,
  kAdvance2 = 0x03,
  kAdvance4 = 0x04,
  kOffsetExtended = 0x05,
  kRestoreExtended = 0x06,
  kUndefined = 0x07,
  kSameValue = 0x08,
  kRegister = 0x09,
  kRememberState = 0x0a,
  kRestoreState = 0x0b,
  kDefineFrame = 0x0c,
  kDefineFrameRegister = 0x0d,
  kDefineFrameOffset = 0x0e,
  kDefineFrameExpression = 0x0f,
  kExpression = 0x10,
  kOffsetExtendedSigned = 0x11,
  kDefineFrameSigned = 0x12,
  kDefineFrameOffsetSigned = 0x13,
  kValueExpression = 0x16,
  kToggleSigning = 0x2d,  // Of the return address, whose signature is dropped anyway.
  kArgumentsSize = 0x2e,
  // These three carry an operand in their low six bits.
  kAdvance = 0x40,
  kOffset = 0x80,
  kRestore = 0xc0,
};

/// Wraps, since the operands may be anything.
int64_t scaled(uint64_t count, int64_t unit) { return static_cast<int64_t>(count * static_cast<uint64_t>(unit)); }

}  // namespace

bool CallFrameProgram::run_common(const uint8_t* begin, const uint8_t* end) {
  const bool understood = run(begin, end);
  initial_ = row_;
  return understood;
}

bool CallFrameProgram::run(const uint8_t* begin, const uint8_t* end) {
  DwarfReader reader(begin, end);
  while (reader.position() < end && location_ <= target_) {
    if (!execute(reader)) return false;
  }
  return !reader.has_overrun();
}

void CallFrameProgram::place(uint64_t name, int64_t where) {
  if (name == kFramePointer) row_.bp = where;
  if (name == kReturnAddress) row_.return_address = where;
}

void CallFrameProgram::restore(uint64_t name) {
  place(name, name == kFramePointer ? initial_.bp : initial_.return_address);
}

bool CallFrameProgram::execute(DwarfReader& reader) {
  const auto operation = reader.fixed<uint8_t>();
  const uint64_t operand = operation & 0x3f;
  switch (operation & 0xc0) {
    case kAdvance:
      location_ += operand * code_unit_;
      return true;
    case kOffset:
      place(operand, scaled(reader.uleb(), data_unit_));
      return true;
    case kRestore:
      restore(operand);
      return true;
    default:
      return execute_extended(operation, reader);
  }
}

bool CallFrameProgram::execute_extended(uint8_t operation, DwarfReader& reader) {
  uint64_t name = 0;
  switch (operation) {
    case kNop:
    case kToggleSigning:
      break;
    case kAdvance1:
      location_ += reader.fixed<uint8_t>() * code_unit_;
      break;
    case kAdvance2:
      location_ += reader.fixed<uint16_t>() * code_unit_;
      break;
    case kAdvance4:
      location_ += reader.fixed<uint32_t>() * code_unit_;
      break;
    case kOffsetExtended:
    case kOffsetExtendedSigned:
      name = reader.uleb();
      place(name,
            scaled(operation == kOffsetExtended ? reader.uleb() : static_cast<uint64_t>(reader.sleb()), data_unit_));
      break;
    case kRestoreExtended:
      restore(reader.uleb());
      break;
    case kUndefined:
    case kSameValue:
      place(reader.uleb(), operation == kUndefined ? kLost : kUnchanged);
      break;
    case kRegister:
      place(reader.uleb(), kLost);
      reader.uleb();
      break;
    case kExpression:
    case kValueExpression:
      place(reader.uleb(), kLost);
      reader.skip(reader.uleb());
      break;
    case kRememberState:
      if (remembered_.full()) return false;
      remembered_.push_back(row_);
      break;
    case kRestoreState:
      if (remembered_.empty()) return false;
      row_ = remembered_[remembered_.size() - 1];
      remembered_.pop_back();
      break;
    case kDefineFrame:
      row_.base_register = reader.uleb();
      [[fallthrough]];
    case kDefineFrameOffset:
      row_.offset = static_cast<int64_t>(reader.uleb());
      break;
    case kDefineFrameSigned:
      row_.base_register = reader.uleb();
      [[fallthrough]];
    case kDefineFrameOffsetSigned:
      row_.offset = scaled(static_cast<uint64_t>(reader.sleb()), data_unit_);
      break;
    case kDefineFrameRegister:
      row_.base_register = reader.uleb();
      break;
    case kDefineFrameExpression:
      row_.base_register = 0;
      reader.skip(reader.uleb());
      break;
    case kArgumentsSize:
      reader.uleb();
      break;
    default:
      return false;
  }
  return true;
}

FrameRule CallFrameProgram::rule() const {
  using Base = FrameRule::Base;
  const bool is_on_stack_pointer = row_.base_register == FrameRule::kStackPointerColumn;
  if (!is_on_stack_pointer && row_.base_register != kFramePointer) return {.base = Base::kOutermost};
  return FrameRule::of(is_on_stack_pointer ? Base::kStackPointer : Base::kFramePointer, row_.offset, row_.bp,
                       row_.return_address);
}

}  // namespace stanch
