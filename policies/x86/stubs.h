// Stubs: copies of the host's instructions that the processor runs for us, on the registers of a signal frame and on a
// scratch operand. So no instruction's effect on registers or flags is worked out here.
//
// For one thread at a time, with every signal blocked.
#pragma once

#include "policies/x86/instruction.h"

namespace stanch::x86 {

alignas(64) inline constinit std::array<std::byte, 64> scratch{};

/// The instruction at `address`, or null if there is none to be read. It stays in place until the generation changes.
Instruction* fetch(uintptr_t address);
uint64_t generation();

/// Runs an instruction of the form kRegisters or kMemory, and leaves rip alone. False if no memory may be executable.
bool run_stub(Instruction& instruction, const Registers& registers);

/// In a forked child, where another thread may have been making one.
void forget_stubs();

/// Leaves the stubs writable, which spares two system calls for each new one. Not for production.
void allow_writable_stubs();

}  // namespace stanch::x86
