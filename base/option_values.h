// The kinds of value that an option can take. Each parser gets trimmed text and leaves `out` alone when it fails.
#pragma once

#include <initializer_list>

#include "base/clock.h"
#include "base/text.h"

namespace stanch {

template <class T>
bool parse_choice(std::string_view text, std::initializer_list<std::pair<std::string_view, T>> choices, T& out) {
  for (const auto& [name, value] : choices) {
    if (same_letters(text, name)) {
      out = value;
      return true;
    }
  }
  return false;
}

/// Bytes, or a number with K, M, G or T, in powers of 1024: "512k", "1.5 G", "2GiB".
std::optional<uint64_t> parse_size(std::string_view text);

/// A whole number from 1 to `longest`, with an optional "ms".
bool parse_milliseconds(std::string_view text, Duration longest, Duration& out);

/// "TERM", "SIGTERM" or "15"; 0 for "off".
bool parse_signal_or_off(std::string_view text, int& out);

/// Makes the path absolute, since a daemon changes directory after it starts.
bool parse_path(std::string_view text, Path& out);
/// The same, or an empty path for "none".
bool parse_path_or_none(std::string_view text, Path& out);

}  // namespace stanch
