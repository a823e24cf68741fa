// What check mode should keep quiet about: Valgrind's suppression blocks, and LeakSanitizer's "leak:" lines.
#pragma once

#include "base/immortal.h"
#include "runtime/stacks/symbols.h"

namespace stanch {

class Suppressions {
 public:
  enum Kind : uint8_t {
    kDefiniteLeak = 1,
    kIndirectLeak = 2,
    kPossibleLeak = 4,
    kAnyLeak = 7,
    kBadAccess = 8,
    kBadFree = 16,
    kUninitialised = 32,
  };

  /// A file with a fault is named once, with its line, and suppresses nothing. An empty path is no file.
  void load(const Path& path);

  [[nodiscard]] bool empty() const { return rules_.empty(); }
  /// `symbols` has resolved the stack.
  [[nodiscard]] bool covers(Kind kind, std::span<const CodeAddress> stack, const Symbols& symbols) const;

 private:
  struct Rule {
    unsigned kinds = 0;
    size_t first_pattern = 0;
    size_t patterns = 0;
    std::string_view anywhere;  ///< Of a "leak:" line, which matches any part of any frame.
  };

  /// Returns what is wrong, or nothing, and leaves `line` there.
  Line parse(uint32_t& line);

  Document text_;
  Vector<Rule> rules_;
  Vector<std::string_view> patterns_;  ///< With their fun:, obj: or src:.
};

inline constinit Immortal<Suppressions> suppressions;

}  // namespace stanch
