// cpu/x86_64/bare_calls.h says what each name means.
#pragma once

#include <sys/syscall.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <span>

namespace stanch {

inline constexpr size_t kBareCallReach = 96;

struct BareCall {
  std::span<const std::byte> before;

  [[nodiscard]] bool is_any_of(std::initializer_list<int> numbers) const { return loads(8, numbers); }
  [[nodiscard]] bool has_second_argument(std::initializer_list<int> values) const { return loads(1, values); }

  static uint32_t instruction_at(std::span<const std::byte> code, size_t at) {
    uint32_t instruction = 0;
    std::memcpy(&instruction, &code[at], sizeof instruction);
    return instruction;
  }

 private:
  /// By a movz of either width.
  [[nodiscard]] bool loads(uint32_t name, std::initializer_list<int> values) const {
    for (size_t at = 0; at < before.size(); at += 4) {
      const uint32_t instruction = instruction_at(before, at);
      if ((instruction & 0x7fe0001f) == (0x52800000 | name) &&
          std::ranges::count(values, static_cast<int>(instruction >> 5 & 0xffff)) != 0)
        return true;
    }
    return false;
  }
};

/// `code` begins at a whole instruction.
template <class Visit>
void for_each_bare_call(std::span<const std::byte> code, Visit visit) {
  constexpr uint32_t kSupervisorCall = 0xd4000001;
  for (size_t at = 0; at + 4 <= code.size(); at += 4) {
    const size_t reach = std::min(at, kBareCallReach);
    if (BareCall::instruction_at(code, at) == kSupervisorCall) visit(BareCall{code.subspan(at - reach, reach)});
  }
}

}  // namespace stanch
