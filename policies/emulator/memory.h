// The memory that an emulated instruction reads and writes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

namespace stanch::emulator {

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

/// Copies a small operand in one access, so that another thread never sees half of it.
void copy_operand(std::byte* to, const std::byte* from, size_t size);

}  // namespace stanch::emulator
