#pragma once

#include <sys/syscall.h>

#include <algorithm>
#include <array>
#include <span>
#include <string_view>

namespace stanch {

/// How far before a syscall instruction its number is looked for.
inline constexpr size_t kBareCallReach = 48;

/// The instructions that lead up to a syscall instruction.
struct BareCall {
  std::string_view before;

  /// Whether they load one of `numbers` as the call's number.
  [[nodiscard]] bool is_any_of(std::initializer_list<int> numbers) const {
    // The last bytes of "mov eax" and of "mov rax".
    return std::ranges::any_of(numbers, [&](int number) { return loads("\xb8", number) || loads("\xc7\xc0", number); });
  }

  /// Whether they load one of `values` as its second argument.
  [[nodiscard]] bool has_second_argument(std::initializer_list<int> values) const {
    return std::ranges::any_of(values, [&](int value) {
      return loads("\xbe", value) || loads("\xc7\xc6", value) || (value == 0 && has("\x31\xf6"));
    });
  }

 private:
  [[nodiscard]] bool has(std::string_view bytes) const { return before.find(bytes) != std::string_view::npos; }
  [[nodiscard]] bool loads(std::string_view opcode, int value) const {
    std::array<char, 8> load{};
    char* operand = std::ranges::copy(opcode, load.data()).out;
    operand[0] = static_cast<char>(value);
    operand[1] = static_cast<char>(value >> 8);
    return has({load.data(), opcode.size() + sizeof value});
  }
};

/// Calls `visit(BareCall)` for each syscall instruction in `code`. Nothing is decoded, so a few are not really there.
template <class Visit>
void for_each_bare_call(std::span<const std::byte> code, Visit visit) {
  const std::string_view text(reinterpret_cast<const char*>(code.data()), code.size());
  // The same two bytes turn up in the distance of a jump, a call or an operand, whose highest byte is near zero.
  const auto is_distance = [&](size_t start) {
    if (start == 0 || start > text.size() || text.size() - start < 4) return false;
    const auto lead = static_cast<uint8_t>(text[start - 1]);
    const bool takes_distance = lead == 0xe8 || lead == 0xe9 || (lead & 0xc7) == 0x05 || (lead & 0xc0) == 0x80;
    return takes_distance && static_cast<uint8_t>(text[start + 3] + 4) < 8;
  };
  for (size_t at = 0; (at = text.find("\x0f\x05", at)) != std::string_view::npos; ++at) {
    const size_t reach = std::min(at, kBareCallReach);
    if (!is_distance(at) && !is_distance(at - 1) && !is_distance(at - 2))
      visit(BareCall{{text.data() + at - reach, reach}});
  }
}

}  // namespace stanch
