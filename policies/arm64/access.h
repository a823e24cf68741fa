// The instructions of ARM64 that load or store, decoded. Only those can fault, and they do nothing else, so there is no
// need to run one. Plain logic, which builds on any processor.
#pragma once

#include <array>
#include <cstdint>
#include <optional>

namespace stanch::arm64 {

/// As a base it is the stack pointer, and otherwise it reads as zero and ignores writes.
inline constexpr uint8_t kRegister31 = 31;

struct Access {
  enum class Kind : uint8_t {
    kLoad,
    kStore,

    kUpdate,   ///< An atomic one. It loads the old value into its register.
    kZeroing,  ///< Of the whole block around the address.
  };

  Kind kind{};
  uint8_t base = 0;
  int64_t offset = 0;
  std::optional<int64_t> writeback{};  ///< What is added to the base afterwards.

  uint8_t size = 0;  ///< Of each register's part.
  uint8_t count = 1;
  std::array<uint8_t, 4> registers{};
  bool is_vector = false;
  uint8_t signed_to = 0;  ///< The width in bytes that a load extends its sign to, or 0.
};

/// `general` has x0 to x30, for an offset that is in a register. Nothing for any other instruction, and for the loads
/// and stores that are exclusive, interleave vectors or are scalable.
std::optional<Access> decode(uint32_t instruction, const std::array<uint64_t, 31>& general);

/// Whether `earlier`, the instructions that lead up to an access, end by setting register `name` to a constant.
bool sets_constant(const std::array<uint32_t, 6>& earlier, uint8_t name);

}  // namespace stanch::arm64
