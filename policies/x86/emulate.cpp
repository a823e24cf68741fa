#include "policies/x86/emulate.h"

#include <algorithm>
#include <cstring>
#include <optional>
#include <utility>

#include "policies/x86/strings.h"

namespace stanch::x86 {
namespace {

using Form = Instruction::Form;
using Purpose = Memory::Purpose;

std::optional<uint64_t> read_word(Memory& memory, uintptr_t address, Purpose purpose) {
  uint64_t word = 0;
  return memory.read(address, std::as_writable_bytes(std::span(&word, 1)), purpose) ? std::optional(word)
                                                                                    : std::nullopt;
}

bool push(const Registers& registers, Memory& memory, uint64_t word) {
  if (!memory.may_write(registers[kRsp] - sizeof word, sizeof word)) return false;
  memory.write(registers[kRsp] -= sizeof word, std::as_bytes(std::span(&word, 1)));
  return true;
}

/// What a push, call or jump names.
std::optional<uint64_t> source_of(const Instruction& instruction, const Registers& registers, Memory& memory,
                                  Purpose purpose) {
  if (instruction.memory.size != 0) return read_word(memory, instruction.operand_address(registers), purpose);
  return instruction.target != kNoRegister ? registers[instruction.target]
                                           : static_cast<uint64_t>(instruction.immediate);
}

bool holds(uint8_t condition, uint64_t flags) {
  const auto flag = [&](int bit) { return (flags >> bit & 1) != 0; };
  const bool carry = flag(0);
  const bool zero = flag(6);
  const bool less = flag(7) != flag(11);
  const std::array tests{flag(11), carry, zero, carry || zero, flag(7), flag(2), less, less || zero};
  return tests[condition / 2] != ((condition & 1) != 0);
}

/// A division that traps must do so in the host's own code. Only the common, sure cases are let through.
bool divides_safely(const Instruction& instruction, const Registers& registers) {
  const bool is_signed = instruction.mnemonic == ZYDIS_MNEMONIC_IDIV;
  if (!is_signed && instruction.mnemonic != ZYDIS_MNEMONIC_DIV) return true;
  if ((instruction.writes & bit_of(kRdx)) == 0 || instruction.operand_size < 4) return false;
  uint64_t divisor = 0;
  std::memcpy(&divisor,
              instruction.memory.size != 0 ? static_cast<void*>(scratch.data()) : &registers[instruction.target],
              instruction.operand_size);
  const uint64_t ones = ~uint64_t{0} >> (64 - 8 * instruction.operand_size);
  const uint64_t upper = registers[kRdx] & ones;
  if (!is_signed) return upper < divisor;
  return divisor != 0 && divisor != ones && upper == ((registers[kRax] & ones) > ones / 2 ? ones : 0);
}

/// Runs a masked store over zeros and over ones. The bytes that come out the same are the ones that it stores.
bool store_masked(Instruction& instruction, const Registers& registers, Memory& memory, uintptr_t address) {
  scratch.fill(std::byte{0});
  if (!run_stub(instruction, registers)) return false;
  const std::array over_zeros = scratch;
  scratch.fill(std::byte{0xff});
  run_stub(instruction, registers);
  for (size_t first = 0; first < instruction.memory.size;) {
    size_t end = first;
    while (end < instruction.memory.size && over_zeros[end] == scratch[end]) ++end;
    if (end != first) memory.write(address + first, std::span(over_zeros).subspan(first, end - first));
    first = end + 1;
  }
  return true;
}

bool use_memory(Instruction& instruction, const Registers& registers, Memory& memory) {
  const Instruction::Operand& operand = instruction.memory;
  const uintptr_t address = instruction.operand_address(registers);
  const std::span bytes(scratch.data(), operand.size);
  if (operand.is_written && !memory.may_write(address, operand.size)) return false;
  if (operand.is_written && operand.is_masked) return store_masked(instruction, registers, memory, address);
  if (operand.is_read && !memory.read(address, bytes, operand.is_written ? Purpose::kUpdate : Purpose::kValue))
    return false;
  if (!divides_safely(instruction, registers)) return false;

  // The address has taken in the upper part of a bit offset.
  const bool has_bit_offset = instruction.tests_a_bit() && instruction.target != kNoRegister;
  const uint64_t offset =
      has_bit_offset ? std::exchange(registers[instruction.target], registers[instruction.target] % (8 * operand.size))
                     : 0;
  const bool ran = run_stub(instruction, registers);
  if (has_bit_offset) registers[instruction.target] = offset;
  if (ran && operand.is_written) memory.write(address, bytes);
  return ran;
}

bool scatter(const Instruction& instruction, const Registers& registers, Memory& memory) {
  uint64_t* mask = registers.mask(instruction.condition);
  const std::array indexes = registers.vector(instruction.memory.index);
  const std::array values = registers.vector(instruction.target);
  const size_t size = instruction.memory.size;
  for (size_t lane = 0; mask != nullptr && lane < instruction.lanes; *mask &= ~(uint64_t{1} << lane++)) {
    if ((*mask >> lane & 1) == 0) continue;
    int64_t index = 0;
    std::memcpy(&index, &indexes[lane * instruction.index_size], instruction.index_size);
    if (instruction.index_size == sizeof(int32_t)) index = static_cast<int32_t>(index);
    const uintptr_t address =
        instruction.operand_address(registers) + static_cast<uintptr_t>(index) * instruction.memory.scale;
    if (!memory.may_write(address, size)) return false;
    memory.write(address, std::span(values).subspan(lane * size, size));
  }
  if (mask != nullptr) *mask = 0;
  return true;
}

bool pop(const Registers& registers, Memory& memory, uintptr_t top, uint64_t& into, Purpose purpose) {
  const std::optional<uint64_t> word = read_word(memory, top, purpose);
  if (!word) return false;
  registers[kRsp] = top + sizeof *word;
  into = *word;
  return true;
}

/// `next` comes in as the instruction that follows.
bool carry_out(Instruction& instruction, const Registers& registers, Memory& memory, uint64_t& next) {
  switch (instruction.form) {
    case Form::kUnsupported:
      return false;
    case Form::kNothing:
      return true;
    case Form::kRegisters:
      return divides_safely(instruction, registers) && run_stub(instruction, registers);
    case Form::kAddress:
      registers[instruction.target] = static_cast<uint64_t>(instruction.memory.displacement);
      return true;
    case Form::kMemory:
      return use_memory(instruction, registers, memory);
    case Form::kString:
      return emulate_string(instruction, registers, memory);
    case Form::kScatter:
      return scatter(instruction, registers, memory);
    case Form::kPush: {
      const std::optional<uint64_t> word = source_of(instruction, registers, memory, Purpose::kValue);
      return word && push(registers, memory, *word);
    }
    case Form::kPop:
      return pop(registers, memory, registers[kRsp], registers[instruction.target], Purpose::kValue);
    case Form::kLeave:
      return pop(registers, memory, registers[kRbp], registers[kRbp], Purpose::kValue);
    case Form::kReturn:
      return instruction.immediate == 0 && pop(registers, memory, registers[kRsp], next, Purpose::kControl);
    case Form::kCall:
    case Form::kJump: {
      const std::optional<uint64_t> target = source_of(instruction, registers, memory, Purpose::kControl);
      if (!target || *target >> 47 != 0 || (instruction.form == Form::kCall && !push(registers, memory, next)))
        return false;
      next = *target;
      return true;
    }
    case Form::kBranch:
      if (holds(instruction.condition, registers.flags())) next = static_cast<uint64_t>(instruction.immediate);
      return true;
  }
  return false;
}

}  // namespace

bool emulate(Instruction& instruction, const Registers& registers, Memory& memory) {
  uint64_t next = instruction.next();
  if (!carry_out(instruction, registers, memory, next)) return false;
  registers.rip() = next;
  return true;
}

}  // namespace stanch::x86
