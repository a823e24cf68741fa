// Building and taking apart short strings without allocating or throwing.
#pragma once

#include <algorithm>
#include <array>
#include <charconv>
#include <concepts>
#include <cstdint>
#include <cstring>
#include <optional>
#include <string_view>

namespace stanch {

/// Prints as the C library's description of an errno.
struct Errno {
  int value;

  /// Null for a number that has none.
  [[nodiscard]] const char* description() const;
};

/// Prints a user's text Escaped, in quotes, and cut to a readable length.
struct Quoted {
  std::string_view text;
};

/// Prints as two hexadecimal digits.
struct HexByte {
  std::byte value;
};

/// Prints in hexadecimal, with no prefix.
struct Hex {
  uint64_t value;
};

/// Prints a user's text with control characters escaped, so that it stays on its line.
struct Escaped {
  std::string_view text;
};

/// Prints a size with the largest suffix that divides it.
struct Bytes {
  uint64_t value;
};

/// A string of bounded length, always terminated. What does not fit is cut off.
template <size_t Capacity>
class Text {
 public:
  constexpr Text() = default;
  template <class... Parts>
  explicit Text(const Parts&... parts) {
    (*this << ... << parts);
  }

  Text& operator<<(std::string_view part) {
    size_ +=
        static_cast<size_t>(std::copy_n(part.data(), std::min(part.size(), Capacity - 1 - size_), tail()) - tail());
    *tail() = '\0';
    return *this;
  }
  Text& operator<<(char letter) { return *this << std::string_view(&letter, 1); }
  Text& operator<<(std::integral auto number) {
    std::array<char, 24> digits{};
    return *this << std::string_view(digits.data(), std::to_chars(digits.begin(), digits.end(), number).ptr);
  }
  Text& operator<<(Errno error) {
    const char* description = error.description();
    return description != nullptr ? *this << description : *this << "error " << error.value;
  }
  Text& operator<<(Bytes bytes) {
    for (const auto& [shift, suffix] : {std::pair{40, 'T'}, {30, 'G'}, {20, 'M'}, {10, 'K'}}) {
      if (bytes.value != 0 && bytes.value % (uint64_t{1} << shift) == 0)
        return *this << (bytes.value >> shift) << suffix;
    }
    return *this << bytes.value;
  }
  Text& operator<<(HexByte byte) {
    constexpr std::string_view kDigits = "0123456789abcdef";
    return *this << kDigits[static_cast<size_t>(byte.value) / 16] << kDigits[static_cast<size_t>(byte.value) % 16];
  }
  Text& operator<<(Hex number) {
    std::array<char, 16> digits{};
    return *this << std::string_view(digits.data(), std::to_chars(digits.begin(), digits.end(), number.value, 16).ptr);
  }
  Text& operator<<(Escaped escaped) {
    for (const char letter : escaped.text) {
      const auto code = static_cast<unsigned char>(letter);
      code < 0x20 || code == 0x7f ? *this << "\\x" << HexByte{std::byte{code}} : *this << letter;
    }
    return *this;
  }
  Text& operator<<(Quoted quoted) {
    constexpr size_t kLongest = 200;
    *this << '"' << Escaped{{quoted.text.data(), std::min(quoted.text.size(), kLongest)}};
    return *this << (quoted.text.size() > kLongest ? "...\"" : "\"");
  }

  [[nodiscard]] const char* c_str() const { return letters_.data(); }
  [[nodiscard]] std::string_view view() const { return {letters_.data(), size_}; }
  [[nodiscard]] bool empty() const { return size_ == 0; }

 private:
  char* tail() { return letters_.data() + size_; }

  std::array<char, Capacity> letters_{};
  size_t size_ = 0;
};

using Path = Text<1024>;
using Line = Text<768>;

constexpr std::string_view trim(std::string_view text) {
  constexpr std::string_view kSpace = " \t\r\n\v\f";
  while (!text.empty() && kSpace.find(text.front()) != std::string_view::npos) text.remove_prefix(1);
  while (!text.empty() && kSpace.find(text.back()) != std::string_view::npos) text.remove_suffix(1);
  return text;
}

/// Removes and returns what precedes the first `separator`, which is dropped.
constexpr std::string_view take_until(std::string_view& text, char separator) {
  const size_t length = std::min(text.find(separator), text.size());
  const std::string_view head(text.data(), length);
  text.remove_prefix(std::min(length + 1, text.size()));
  return head;
}

/// Removes and returns the next run of letters that are not spaces.
constexpr std::string_view take_word(std::string_view& text) {
  text = trim(text);
  const std::string_view word(text.data(), std::min(text.find_first_of(" \t"), text.size()));
  text.remove_prefix(word.size());
  return word;
}

/// Removes and returns the digits at the start of `text`. Nothing if there are none or they overflow.
inline std::optional<uint64_t> take_number(std::string_view& text, int base = 10) {
  uint64_t value = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value, base);
  if (error != std::errc{}) return std::nullopt;
  text.remove_prefix(static_cast<size_t>(end - text.data()));
  return value;
}

inline std::optional<uint64_t> leading_number(std::string_view text, int base = 10) { return take_number(text, base); }

constexpr char lower_case(char letter) {
  return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
}

constexpr bool same_letters(std::string_view a, std::string_view b) {
  return std::ranges::equal(a, b, {}, lower_case, lower_case);
}

}  // namespace stanch
