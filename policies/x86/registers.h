// A thread's registers, as a signal handler finds them.
#pragma once

#include <ucontext.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>

namespace stanch::x86 {

/// In the order of their encodings.
enum Register : uint8_t {
  kRax,
  kRcx,
  kRdx,
  kRbx,
  kRsp,
  kRbp,
  kRsi,
  kRdi,
  kR8,
  kR9,
  kR10,
  kR11,
  kRegisterCount = 16,
  kNoRegister = 0xff
};

using RegisterSet = uint16_t;
constexpr RegisterSet bit_of(Register name) { return name != kNoRegister ? static_cast<RegisterSet>(1U << name) : 0; }

inline constexpr uint64_t kTrapFlag = 1 << 8;
inline constexpr uint64_t kDirectionFlag = 1 << 10;

class Registers {
 public:
  explicit Registers(mcontext_t& context) : context_(context) {}

  uint64_t& operator[](Register name) const {
    constexpr std::array kPlaces{REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI,
                                 REG_R8,  REG_R9,  REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15};
    return word(kPlaces[name]);
  }
  [[nodiscard]] uint64_t& rip() const { return word(REG_RIP); }
  [[nodiscard]] uint64_t& flags() const { return word(REG_EFL); }
  [[nodiscard]] mcontext_t& context() const { return context_; }

  /// The x87, SSE, AVX and mask registers, as xsave or fxsave lays them out.
  [[nodiscard]] std::span<std::byte> vector_state() const;
  /// Which parts of that xrstor may load, or 0 if it is for fxrstor.
  [[nodiscard]] uint64_t vector_features() const;

  [[nodiscard]] std::array<std::byte, 64> vector(size_t number) const;
  /// Null if every mask register is zero.
  [[nodiscard]] uint64_t* mask(size_t number) const;

 private:
  [[nodiscard]] uint64_t& word(int place) const { return reinterpret_cast<uint64_t&>(context_.gregs[place]); }
  [[nodiscard]] std::byte* component(unsigned number) const;

  mcontext_t& context_;
};

}  // namespace stanch::x86
