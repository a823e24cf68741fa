// Return addresses as functions and lines. Reading debug information takes malloc and much code, so stanch-inspect does
// it, as a child. That makes this for a process apart from the host, which must get no SIGCHLD.
#pragma once

#include "base/vector.h"
#include "runtime/stacks/modules.h"

namespace stanch {

/// Each part may be empty. They are safe to print.
struct SourceFrame {
  std::string_view symbol;  ///< As the linker has it.
  std::string_view function;
  std::string_view place;      ///< FILE:LINE.
  std::string_view bare_name;  ///< By which Valgrind knows it where it is inlined.
  bool is_inlined = false;
};

class Symbols {
 public:
  /// Looks for stanch-inspect beside the library, and then in ../bin. For start-up.
  static void find_helper();

  void want(std::span<const CodeAddress> stack) { wanted_.append(stack); }
  /// Looks up all that is wanted. Without the helper, every part stays empty.
  void resolve();

  /// Calls `visit(frame)` at least once, and more often where functions were inlined, innermost first.
  template <class Visit>
  void for_each_frame(CodeAddress address, Visit visit) const {
    std::string_view lines = answer_for(address);
    do {
      std::string_view line = take_until(lines, '\n');
      const std::string_view symbol = take_until(line, '\t');
      const std::string_view function = take_until(line, '\t');
      const std::string_view place = take_until(line, '\t');
      const std::string_view bare_name = take_until(line, '\t');
      visit(SourceFrame{symbol, function, place, bare_name, !line.empty()});
    } while (!lines.empty());
  }

 private:
  [[nodiscard]] std::string_view answer_for(CodeAddress address) const;

  Vector<CodeAddress> wanted_;  ///< In order, once resolved.
  Document text_;
  Vector<std::string_view> answers_;
};

}  // namespace stanch
