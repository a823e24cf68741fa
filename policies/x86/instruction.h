// What the runtime needs to know about one instruction, from Zydis.
#pragma once

#include <Zydis/Mnemonic.h>

#include "policies/x86/registers.h"

namespace stanch::x86 {

struct Instruction {
  static constexpr size_t kLongest = 15;

  enum class Form : uint8_t {
    kUnsupported,  ///< It enters the kernel, reads a clock or the like, or is too odd.
    kNothing,      ///< A no-op or a hint.
    kRegisters,    ///< It touches no memory.
    kAddress,      ///< lea, relative to rip.
    kMemory,       ///< It has one operand in memory.
    kString,
    kScatter,
    kPush,
    kPop,
    kLeave,
    kCall,
    kReturn,
    kJump,
    kBranch,
  };

  /// What it does with the values that it reads.
  enum class Effect : uint8_t {
    kComputes,
    kMoves,
    kMasks,     ///< It keeps some of their bits.
    kSetsBits,  ///< It mixes them with others.
  };

  struct Operand {
    int64_t displacement = 0;  ///< With rip added, if it is relative to that.
    Register base = kNoRegister;
    Register index = kNoRegister;  ///< A vector's number in a scatter.
    uint8_t scale = 0;
    uint8_t size = 0;  ///< In bytes; 0 if there is no operand. Of one element, in a string instruction or a scatter.
    bool is_thread_local = false;
    bool is_32_bit = false;
    bool is_read = false;
    bool is_written = false;
    bool is_masked = false;
    bool is_absolute = false;  ///< The displacement is its whole address.
  };

  uintptr_t address = 0;
  uint8_t length = 0;
  std::array<std::byte, kLongest> bytes{};
  ZydisMnemonic mnemonic{};
  Form form = Form::kUnsupported;
  Effect effect = Effect::kComputes;
  uint8_t operand_size = 0;
  Operand memory;

  /// The first register operand: of a push, pop, call, jump or lea, the bit offset of a bt, or a scatter's source.
  Register target = kNoRegister;
  int64_t immediate = 0;  ///< Or the address that a relative branch goes to.
  uint8_t condition = 0;  ///< The low half of the opcode. Of a scatter, its mask register.
  uint8_t lanes = 0;      ///< Of a scatter.
  uint8_t index_size = 0;
  bool repeats = false;
  bool repeats_while_equal = false;
  bool is_atomic = false;
  bool uses_vectors = false;

  /// A register that is only partly or only sometimes written is also read. Addresses are apart.
  RegisterSet reads = 0;
  RegisterSet writes = 0;
  /// One bit for each of xmm0 to 31 and then k0 to 7, and a last one for x87, MMX and their control words.
  uint64_t vectors_read = 0;
  uint64_t vectors_written = 0;
  uint16_t flags_read = 0;
  uint16_t flags_written = 0;

  /// The same instruction with its operand in memory redirected, and where in it that operand's place goes.
  std::array<std::byte, kLongest + 4> redirected{};
  uint8_t redirected_length = 0;
  uint8_t place_offset = 0;
  enum class Place : uint8_t { kNone, kRelative, kAbsolute, kRdi } place = Place::kNone;
  const std::byte* stub = nullptr;

  [[nodiscard]] uintptr_t next() const { return address + length; }
  [[nodiscard]] bool tests_a_bit() const {
    return mnemonic == ZYDIS_MNEMONIC_BT || mnemonic == ZYDIS_MNEMONIC_BTS || mnemonic == ZYDIS_MNEMONIC_BTR ||
           mnemonic == ZYDIS_MNEMONIC_BTC;
  }
  [[nodiscard]] uintptr_t operand_address(const Registers& registers) const;

  /// False if `code`, which is at `address`, begins with no valid instruction, or if there is no Zydis.
  bool decode(uintptr_t address, std::span<const std::byte> code);
};

}  // namespace stanch::x86
