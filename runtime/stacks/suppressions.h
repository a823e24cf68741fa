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
    kOverlap = 64,
  };

  /// A file with a fault is named once, with its line, and suppresses nothing. There is one path to a line.
  void load(const Path& paths);

  [[nodiscard]] bool empty() const { return rules_.empty(); }
  /// `symbols` has resolved the stack. If it `is_of_call`, the stack begins at the call of a function that is at fault.
  [[nodiscard]] bool covers(Kind kind, std::span<const CodeAddress> stack, const Symbols& symbols,
                            bool is_of_call = false) const;

  /// A block that would suppress it, here and in Valgrind. `size` is that of an access.
  static Document block_for(Kind kind, size_t size, std::span<const CodeAddress> stack, const Symbols& symbols,
                            bool is_of_call = false);

 private:
  struct Rule {
    unsigned kinds = 0;
    size_t first_pattern = 0;
    size_t patterns = 0;
    std::string_view anywhere;  ///< Of a "leak:" line, which matches any part of any frame.
  };

  /// Returns what is wrong, or nothing, and leaves `line` there.
  Line parse(std::string_view text, uint32_t& line);
  void load_one(const Path& path);

  std::array<Document, 64> texts_;
  size_t files_ = 0;
  Vector<Rule> rules_;
  Vector<std::string_view> patterns_;  ///< With their fun:, obj: or src:.
};

inline constinit Immortal<Suppressions> suppressions;

}  // namespace stanch
