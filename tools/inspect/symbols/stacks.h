// Stacks, for people and for programs.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <ostream>
#include <set>
#include <span>

#include "tools/inspect/symbols/symbolizer.h"

namespace stanch::inspect {

using Json = nlohmann::ordered_json;

class StackPrinter {
 public:
  StackPrinter(const Code& code, Symbolizer& symbolizer) : code_(code), symbolizer_(symbolizer) {}

  /// One indented line for each frame, up to main.
  void print(std::ostream& out, std::span<const ReturnAddress> stack, size_t indent = 6);
  /// "FUNCTION FILE:LINE", or as much of that as is known, for the innermost frame.
  std::string place(const ReturnAddress& address);
  /// The same for the first frame that is in no system header, such as a template of the C++ library; or "unknown".
  std::string statement(std::span<const ReturnAddress> stack);
  /// From the address that has that frame.
  std::span<const ReturnAddress> past_headers(std::span<const ReturnAddress> stack);
  [[nodiscard]] bool is_in_header(const ReturnAddress& address);
  /// Names the modules that had no lines to show, if there were any.
  void print_stripped(std::ostream& out) const;

  Json json(std::span<const ReturnAddress> stack);

 private:
  std::string describe(const ReturnAddress& address, const SourceFrame& frame, const char* gap);

  const Code& code_;
  Symbolizer& symbolizer_;
  std::set<size_t> stripped_;
};

/// Answers the runtime's questions (runtime/stacks/symbols.h).
void serve_symbols(std::istream& questions, std::ostream& answers);

}  // namespace stanch::inspect
