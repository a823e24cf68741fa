// Carrying out one of the host's instructions against a memory of the caller's choosing.
//
// For one thread at a time, with every signal blocked.
#pragma once

#include "policies/emulator/memory.h"
#include "policies/emulator/page_rights.h"
#include "policies/x86/stubs.h"

namespace stanch::x86 {

using emulator::copy_operand;
using emulator::for_each_page_part;
using emulator::Memory;
using emulator::PageRights;

/// Leaves the registers as the processor would have. If it returns false, they are such that the processor can take
/// over. An atomic instruction is atomic only against others that are emulated.
bool emulate(Instruction& instruction, const Registers& registers, Memory& memory);

}  // namespace stanch::x86
