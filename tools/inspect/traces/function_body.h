// The statements of one function of C or C++, and which can follow which. It is read from the source text with no
// preprocessor, so it is a guide and no proof: a macro counts as one plain statement.
#pragma once

#include <span>
#include <string>
#include <vector>

namespace stanch::inspect {

struct Statement {
  enum class Kind : uint8_t { kPlain, kCondition, kReturn, kGoto, kNoCode, kEnd };

  Kind kind{};
  int first_line = 0;
  int last_line = 0;
  std::vector<std::string> tokens{};
  std::vector<size_t> next{};

  [[nodiscard]] bool covers(int line) const { return kind != Kind::kNoCode && first_line <= line && line <= last_line; }
  [[nodiscard]] bool has(std::string_view token) const;
};

/// The body of the first function that begins at or after `line`. Its last statement is the closing brace. It is empty
/// if no body can be made out.
std::vector<Statement> read_function_body(std::span<const std::string> source, int line);

bool is_identifier(std::string_view token);

}  // namespace stanch::inspect
