#include "policies/emulator/faulting.h"

#include "policies/x86/emulate.h"
#include "policies/x86/zydis.h"

namespace stanch::emulator {
namespace {

using Shape = x86::Instruction::Form;

bool is_canonical(uintptr_t address) { return (address + (uintptr_t{1} << 47)) >> 48 == 0; }

bool is_wild(const x86::Instruction& instruction, const x86::Registers& registers) {
  if (instruction.form == Shape::kString)
    return !is_canonical(registers[x86::kRdi]) || !is_canonical(registers[x86::kRsi]);
  const uintptr_t address = instruction.operand_address(registers);
  return instruction.form == Shape::kScatter ||
         (instruction.memory.size != 0 &&
          !(is_canonical(address) && is_canonical(address + instruction.memory.size - 1)));
}

bool is_on_stack(const x86::Instruction& instruction, const x86::Registers& registers) {
  constexpr uintptr_t kBelowStackPointer = 64 * kKiB;
  const uintptr_t stack_pointer = registers[x86::kRsp];
  const bool pushes = instruction.form == Shape::kPush || instruction.form == Shape::kCall;
  const bool is_near = stack_pointer - instruction.operand_address(registers) < kBelowStackPointer;
  return !PageRights().can_write(stack_pointer - (pushes ? sizeof(void*) : 0)) ||
         (instruction.memory.size != 0 && is_near && instruction.form != Shape::kString) ||
         (instruction.memory.base == x86::kRsp && instruction.memory.index == x86::kNoRegister);
}

/// Where no stub can run, a store that changes no register can still be stepped over.
bool skip_plain_store(const x86::Instruction& instruction, const x86::Registers& registers, Memory& memory) {
  const x86::Instruction::Operand& operand = instruction.memory;
  if (instruction.form != Shape::kMemory || !operand.is_written || operand.is_read ||
      (instruction.writes | instruction.flags_written | instruction.vectors_written) != 0) {
    return false;
  }
  if (memory.drop_run(instruction.operand_address(registers), operand.size) != operand.size) return false;
  registers.rip() = instruction.next();
  return true;
}

}  // namespace

void load() { x86::zydis.load(); }
const char* missing_library() { return x86::zydis ? nullptr : STANCH_ZYDIS_NAME; }
void forget_instructions() { x86::forget_stubs(); }

std::optional<Faulting> Faulting::at(mcontext_t& context) {
  const x86::Registers registers(context);
  const x86::Instruction* instruction = x86::fetch(registers.rip());
  if (instruction == nullptr) return std::nullopt;
  return Faulting{.context = &context,
                  .address = instruction->address,
                  .length = instruction->length,
                  .operand_size = instruction->memory.size,
                  .is_store = instruction->memory.is_written,
                  .transfers_control = instruction->form >= Shape::kCall,
                  .overflows_stack = is_on_stack(*instruction, registers),
                  .crashes_on_purpose = instruction->memory.is_written && instruction->memory.is_absolute,
                  .has_wild_operand = is_wild(*instruction, registers)};
}

bool Faulting::carry_out(Memory& memory) const {
  const x86::Registers registers(*context);
  x86::Instruction* instruction = x86::fetch(address);
  return instruction != nullptr &&
         (emulate(*instruction, registers, memory) || skip_plain_store(*instruction, registers, memory));
}

}  // namespace stanch::emulator
