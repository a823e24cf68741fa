// Running a thread's next instructions without its knowledge: on a copy of its registers, with its stores kept aside.
// For one thread at a time, with every signal blocked.
#pragma once

#include <optional>

#include "policies/emulator/page_rights.h"
#include "policies/x86/emulate.h"
#include "policies/x86/loops/byte_map.h"

namespace stanch::oblivious {

/// One executed instruction.
struct Move {
  const x86::Instruction* instruction = nullptr;
  uintptr_t read_address = 0;  ///< 0 for none.
  uintptr_t written_address = 0;
  uint64_t value = 0;  ///< The first bytes that it read.

  [[nodiscard]] bool goes_as(const Move& other) const {
    return instruction == other.instruction && read_address == other.read_address &&
           written_address == other.written_address;
  }
  /// How many bytes each of the instruction's accesses covers.
  [[nodiscard]] size_t size() const {
    return instruction->form == x86::Instruction::Form::kMemory ? instruction->memory.size : sizeof(void*);
  }
};

class Rehearsal final : x86::Memory {
 public:
  explicit Rehearsal(const x86::Registers& start);

  enum class Outcome : uint8_t {
    kMoved,
    kStopped,  ///< The instruction deals with the kernel, a clock or other threads, or cannot be emulated.
    kFaulted,
  };
  /// With `forced`, the instruction's load gets that in place of what memory holds.
  Outcome step(Move& move, std::optional<uint64_t> forced = std::nullopt);

  [[nodiscard]] const x86::Registers& registers() const { return registers_; }
  /// The byte as the rehearsal sees it. The rehearsal must have read or written `address`.
  [[nodiscard]] std::byte byte_at(uintptr_t address) const;

  /// Applies the buffered stores to memory, and the registers to `to`. It may rehearse a few more instructions first.
  bool commit(const x86::Registers& to);

 private:
  bool read(uintptr_t address, std::span<std::byte> into, Purpose purpose) override;
  bool may_write(uintptr_t address, size_t size) override;
  void write(uintptr_t address, std::span<const std::byte> bytes) override;

  mcontext_t context_;
  x86::Registers registers_{context_};
  Vector<std::byte> vector_state_;
  ByteMap stores_;
  x86::PageRights rights_;
  const uint64_t generation_ = x86::generation();

  uintptr_t deepest_ = registers_[x86::kRsp];

  Move move_;
  std::optional<uint64_t> forced_;
  bool faulted_ = false;
};

}  // namespace stanch::oblivious
