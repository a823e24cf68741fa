// Finding system calls that machine code makes without libc, where no wrapper of ours would see them.
#pragma once

#include <algorithm>
#include <array>
#include <span>
#include <string_view>

namespace stanch {

/// How far before a syscall instruction its number is looked for.
inline constexpr size_t kBareCallReach = 48;

/// Whether `code` loads one of `numbers` shortly before a syscall instruction.
inline bool holds_bare_call(std::span<const std::byte> code, std::initializer_list<int> numbers) {
  const std::string_view text(reinterpret_cast<const char*>(code.data()), code.size());
  for (size_t at = 0; (at = text.find("\x0f\x05", at)) != std::string_view::npos; ++at) {
    const std::string_view before(text.data() + at - std::min(at, kBareCallReach), std::min(at, kBareCallReach));
    // The last byte of "mov eax" and of "mov rax", and then the number.
    for (const char opcode : {'\xb8', '\xc0'}) {
      for (const int number : numbers) {
        const std::array<char, 5> load{opcode, static_cast<char>(number), static_cast<char>(number >> 8), 0, 0};
        if (before.find({load.data(), load.size()}) != std::string_view::npos) return true;
      }
    }
  }
  return false;
}

}  // namespace stanch
