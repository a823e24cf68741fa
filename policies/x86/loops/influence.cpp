#include "policies/x86/loops/influence.h"

namespace stanch::oblivious {

using Form = x86::Instruction::Form;

/// Returns whether the move's inputs have influence.
bool Influence::step_back(const Move& move, On what) {
  const x86::Instruction& instruction = *move.instruction;
  // Pushing and popping move rsp by a constant, whatever the value.
  const bool uses_stack = instruction.form >= Form::kPush;
  const x86::RegisterSet written = instruction.writes & ~(uses_stack ? x86::bit_of(x86::kRsp) : 0);
  bool matters = (written & registers) != 0 || (instruction.flags_written & flags) != 0 ||
                 (instruction.vectors_written & vectors) != 0;
  for (size_t at = 0; move.written_address != 0 && at < move.size(); ++at) {
    matters = matters || (bytes.find(move.written_address + at) != nullptr && instruction.form != Form::kCall);
    if (!instruction.memory.is_masked) bytes.erase(move.written_address + at);
  }
  const bool may_trap = instruction.mnemonic == ZYDIS_MNEMONIC_DIV || instruction.mnemonic == ZYDIS_MNEMONIC_IDIV;
  matters = matters || (what == On::kAddressesAndBranches && (instruction.form >= Form::kCall || may_trap));

  registers &= ~written;
  flags &= ~instruction.flags_written;
  vectors &= ~instruction.vectors_written;
  registers |= x86::bit_of(x86::kRsp) | (instruction.form == Form::kLeave ? x86::bit_of(x86::kRbp) : 0);
  if (instruction.memory.size != 0)
    registers |= x86::bit_of(instruction.memory.base) | x86::bit_of(instruction.memory.index);
  if (instruction.memory.size != 0 && instruction.tests_a_bit()) registers |= x86::bit_of(instruction.target);
  if (!matters) return false;
  registers |= instruction.reads;
  flags |= instruction.flags_read;
  vectors |= instruction.vectors_read;
  for (size_t at = 0; move.read_address != 0 && at < move.size(); ++at) bytes.insert(move.read_address + at);
  return true;
}

bool Influence::find(std::span<const Move> period, On what) {
  constexpr int kMostRounds = 16;
  if (!loads.resize(period.size())) return false;
  ByteMap earlier_bytes;
  for (int round = 0; round < kMostRounds; ++round) {
    const std::tuple earlier{registers, flags, vectors};
    for (size_t index = period.size(); index-- > 0;)
      loads[index] = step_back(period[index], what) && period[index].read_address != 0;

    bool has_grown = false;
    bytes.for_each([&](uintptr_t address, std::byte) {
      has_grown = has_grown || earlier_bytes.find(address) == nullptr;
      earlier_bytes.insert(address);
    });
    earlier_bytes.for_each([&](uintptr_t address, std::byte) { bytes.insert(address); });
    registers |= std::get<0>(earlier);
    flags |= std::get<1>(earlier);
    vectors |= std::get<2>(earlier);
    if (round != 0 && !has_grown && earlier == std::tuple{registers, flags, vectors})
      return !bytes.failed() && !earlier_bytes.failed();
  }
  return false;
}

}  // namespace stanch::oblivious
