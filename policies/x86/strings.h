#pragma once

#include "policies/x86/emulate.h"

namespace stanch::x86 {

/// movs, stos, lods, cmps and scas, with or without a repeat. It leaves rip alone, and may stop half-way, as they may.
bool emulate_string(const Instruction& instruction, const Registers& registers, Memory& memory);

}  // namespace stanch::x86
