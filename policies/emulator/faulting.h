// The instruction at which a thread has faulted. policies/x86/ and policies/arm64/ each define this for their
// processor. For one thread at a time, with every signal blocked.
#pragma once

#include <ucontext.h>

#include <optional>

#include "policies/emulator/memory.h"

namespace stanch::emulator {

/// For start-up. It may allocate, and take the loader's lock.
void load();
/// The library that the emulator needs and could not load, or null.
const char* missing_library();
/// For a forked child, where another thread may have been in the middle of an instruction.
void forget_instructions();

struct Faulting {
  /// Nothing if the instruction cannot be read, or is not known.
  static std::optional<Faulting> at(mcontext_t& context);

  /// Leaves the registers as the processor would have. If it returns false, the processor can take over.
  bool carry_out(Memory& memory) const;

  mcontext_t* context = nullptr;
  uintptr_t address = 0;
  uint8_t length = 0;
  uint8_t operand_size = 0;
  bool is_store = false;
  bool transfers_control = false;
  /// It stores to the stack's guard, or the stack pointer has left the stack.
  bool overflows_stack = false;
  /// It stores to an address that is a constant in the code. Nobody does that but to crash, as an assertion does.
  bool crashes_on_purpose = false;
  /// Its address is one that no page could have. Some processors then fault without naming it.
  bool has_wild_operand = false;
};

}  // namespace stanch::emulator
