// Carrying out one of the host's instructions against a memory of the caller's choosing.
//
// For one thread at a time, with every signal blocked.
#pragma once

#include "policies/x86/stubs.h"

namespace stanch::x86 {

class Memory {
 public:
  enum class Purpose : uint8_t {
    kValue,
    kUpdate,   ///< The bytes will be written back.
    kControl,  ///< They say where to jump.
  };

  /// Each may refuse. A store is asked about before any register changes, and cannot fail afterwards.
  virtual bool read(uintptr_t /*address*/, std::span<std::byte> /*into*/, Purpose /*purpose*/) { return false; }
  virtual bool may_write(uintptr_t /*address*/, size_t /*size*/) { return true; }
  virtual void write(uintptr_t /*address*/, std::span<const std::byte> /*bytes*/) {}

  /// For an ascending string store: how many of its `size` bytes from `address` on it drops all at once.
  virtual size_t drop_run(uintptr_t /*address*/, size_t /*size*/) { return 0; }

 protected:
  ~Memory() = default;
};

/// Leaves the registers as the processor would have. If it returns false, they are such that the processor can take
/// over. An atomic instruction is atomic only against others that are emulated.
bool emulate(Instruction& instruction, const Registers& registers, Memory& memory);

/// Copies a small operand in one access, so that another thread never sees half of it.
void copy_operand(std::byte* to, const std::byte* from, size_t size);

}  // namespace stanch::x86
