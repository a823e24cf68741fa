// Stacks in messages.
#pragma once

#include "runtime/stacks/symbols.h"

namespace stanch {

/// MODULE+0xOFFSET.
Text<128> place_in_module(CodeAddress address);

/// The innermost frames on one line, which needs no helper.
Text<400> brief_stack(std::span<const CodeAddress> stack);

/// Lines that each begin with "==PID== ", as Valgrind's do.
class Passage {
 public:
  explicit Passage(int process_id) : process_id_(process_id) {}

  template <class... Parts>
  void line(const Parts&... parts) {
    text_ << "==" << process_id_ << (sizeof...(Parts) != 0 ? "== " : "==");
    (text_ << ... << parts) << '\n';
  }

  /// It ends at main, where there is one.
  void stack(std::span<const CodeAddress> stack, const Symbols& symbols);

  /// Names the command, unless this process has done so.
  void name_command();
  void append_unmarked(const Document& text) { text_ << text.view(); }

  [[nodiscard]] std::string_view view() const { return text_.view(); }

 private:
  int process_id_;
  Document text_;
};

}  // namespace stanch
