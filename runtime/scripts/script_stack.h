// A script's call stack as text, since the interpreter may free its code before a report is made.
#pragma once

#include "base/text.h"

namespace stanch::scripts {

struct ScriptFrame {
  std::string_view function;
  std::string_view file;
  uint64_t line = 0;
  bool is_library = false;  ///< The file came with the interpreter, or with an installed package.
};

/// It keeps the innermost frames, and beyond them only those that are not a library's.
class ScriptStack {
 public:
  static constexpr size_t kDeepestRead = 128;
  using Name = Text<256>;

  [[nodiscard]] bool is_full() const {
    return own_frames_ == kMostOwn || text_.view().size() + 2 * sizeof(Name) > kCapacity;
  }
  [[nodiscard]] bool wants(bool is_library) const { return !is_full() && (!is_library || frames_ < kInnermost); }

  void add(const ScriptFrame& frame) {
    text_ << (frame.is_library ? 'L' : 'O') << frame.line << '\0' << frame.function << '\0' << frame.file << '\0';
    ++frames_;
    own_frames_ += frame.is_library ? 0 : 1;
  }

  [[nodiscard]] std::string_view text() const { return text_.view(); }

  /// Removes and returns the first frame of such a text.
  static ScriptFrame take_frame(std::string_view& text) {
    std::string_view head = take_until(text, '\0');
    const bool is_library = head.starts_with('L');
    head.remove_prefix(1);
    return {take_until(text, '\0'), take_until(text, '\0'), leading_number(head).value_or(0), is_library};
  }

 private:
  static constexpr size_t kCapacity = 2560;
  static constexpr size_t kInnermost = 6;
  static constexpr size_t kMostOwn = 6;

  Text<kCapacity> text_;
  size_t frames_ = 0;
  size_t own_frames_ = 0;
};

inline bool contains_any(std::string_view text, std::initializer_list<std::string_view> parts) {
  return std::ranges::any_of(parts, [&](std::string_view part) { return text.find(part) != std::string_view::npos; });
}

}  // namespace stanch::scripts
