#include "base/option_values.h"

#include "base/sys.h"

namespace stanch {

std::optional<uint64_t> parse_size(std::string_view text) {
  const std::optional<uint64_t> whole = take_number(text);
  if (!whole) return std::nullopt;

  __uint128_t scaled = *whole;
  uint64_t divisor = 1;
  if (text.starts_with('.')) {
    text.remove_prefix(1);
    for (; !text.empty() && text.front() >= '0' && text.front() <= '9' && divisor < 1'000'000; text.remove_prefix(1)) {
      scaled = scaled * 10 + static_cast<unsigned>(text.front() - '0');
      divisor *= 10;
    }
    if (divisor == 1) return std::nullopt;
  }

  text = trim(text);
  const size_t unit = text.empty() ? std::string_view::npos : std::string_view("kmgt").find(lower_case(text.front()));
  if (unit != std::string_view::npos) {
    scaled <<= 10 * (unit + 1);
    text.remove_prefix(same_letters({text.data() + 1, text.size() - 1}, "ib") ? 2 : 1);
  } else if (divisor != 1) {
    return std::nullopt;
  }
  if (!text.empty() && !same_letters(text, "b")) return std::nullopt;
  if (scaled / divisor > INT64_MAX) return std::nullopt;
  return static_cast<uint64_t>(scaled / divisor);
}

bool parse_milliseconds(std::string_view text, Duration longest, Duration& out) {
  const uint64_t count = take_number(text).value_or(0);
  if (count == 0 || count > static_cast<uint64_t>(longest / 1ms)) return false;
  if (!text.empty() && !same_letters(trim(text), "ms")) return false;
  out = std::chrono::milliseconds(count);
  return true;
}

bool parse_path_or_none(std::string_view text, Path& out) {
  if (!same_letters(text, "none")) return parse_path(text, out);
  out = {};
  return true;
}

bool parse_signal_or_off(std::string_view text, int& out) {
  if (same_letters(text, "off")) return out = 0, true;
  if (text.size() > 3 && same_letters({text.data(), 3}, "SIG")) text.remove_prefix(3);
  constexpr std::array kNames{"HUP",  "INT",    "QUIT", "ILL",   "TRAP", "ABRT", "BUS",  "FPE",
                              "KILL", "USR1",   "SEGV", "USR2",  "PIPE", "ALRM", "TERM", "STKFLT",
                              "CHLD", "CONT",   "STOP", "TSTP",  "TTIN", "TTOU", "URG",  "XCPU",
                              "XFSZ", "VTALRM", "PROF", "WINCH", "IO",   "PWR",  "SYS"};
  for (size_t signal = 1; signal <= 64; ++signal) {
    if (text != Text<4>(signal).view() && (signal > kNames.size() || !same_letters(text, kNames[signal - 1]))) continue;
    return out = static_cast<int>(signal), true;
  }
  return false;
}

bool parse_path(std::string_view text, Path& out) {
  constexpr size_t kLongest = 960;  // Leaves room in a Path for a file's name.
  Path path;
  if (!text.starts_with('/')) {
    std::array<char, kLongest> directory{};
    if (!sys::call(SYS_getcwd, directory.data(), directory.size())) return false;
    path << directory.data() << '/';
  }
  if (path.view().size() + text.size() > kLongest) return false;
  out = path << text;
  return true;
}

}  // namespace stanch
