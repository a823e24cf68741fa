// Stacks, for people and for programs.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <ostream>
#include <set>
#include <span>

#include "tools/inspect/symbols/user_frame.h"

namespace stanch::inspect {

using Json = nlohmann::ordered_json;

class StackPrinter {
 public:
  /// Unless it `is_full`, it leaves out the standard library and wrappers, and shortens names.
  StackPrinter(const Code& code, Symbolizer& symbolizer, bool is_full = false)
      : code_(code), symbolizer_(symbolizer), is_full_(is_full) {}

  Frames frames(std::span<const ReturnAddress> stack) { return frames_of(stack, code_, symbolizer_); }

  /// The frames to show, up to main. They go past `depth` to reach the user's frame.
  [[nodiscard]] Frames shown(std::span<const Frame> frames, size_t depth = SIZE_MAX) const;

  /// One indented line for each of those.
  void print(std::ostream& out, std::span<const Frame> frames, size_t depth = SIZE_MAX);
  void print(std::ostream& out, std::span<const ReturnAddress> stack, size_t depth = SIZE_MAX) {
    print(out, frames(stack), depth);
  }

  /// "FUNCTION FILE:LINE", or as much of that as is known.
  std::string place(const Frame& frame, const char* gap = " ");
  /// The same for the user's frame, or "unknown".
  std::string statement(std::span<const Frame> frames);
  std::string statement(std::span<const ReturnAddress> stack) { return statement(frames(stack)); }

  /// Names the modules that had no lines to show, if there were any.
  void print_stripped(std::ostream& out) const;

  /// Every frame, with its whole name. The user's is marked.
  [[nodiscard]] Json json(std::span<const Frame> frames) const;
  Json json(std::span<const ReturnAddress> stack);

 private:
  const Code& code_;
  Symbolizer& symbolizer_;
  bool is_full_;
  std::set<size_t> stripped_;
};

/// Answers the runtime's questions (runtime/stacks/symbols.h).
void serve_symbols(std::istream& questions, std::ostream& answers);

}  // namespace stanch::inspect
