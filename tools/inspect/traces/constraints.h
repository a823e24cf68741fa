// Constraints on the memory graph, and the search for the act after which one stayed broken.
#pragma once

#include "tools/inspect/symbols/stacks.h"
#include "tools/inspect/traces/graph.h"

namespace stanch::inspect {

struct Violation {
  Act since;
  bool is_free = false;  ///< It was a free that broke it, not a store.
  std::string text;
};

class Constraint {
 public:
  /// Throws a Failure that says what is wrong with `text`.
  Constraint(const std::string& text, const Trace& trace, Symbolizer& symbolizer);

  /// The first time at which it is broken, and not just by an operation that is under way or by the teardown. It is the
  /// end of the trace if there is none.
  [[nodiscard]] uint64_t time_to_check(bool splits) const;

  /// Nothing if it holds at `time`.
  [[nodiscard]] std::optional<Violation> first_lasting_violation(uint64_t time, bool splits) const;

 private:
  enum class Kind : uint8_t { kPoints, kMirror, kAcyclic, kBounds };
  struct Member {
    std::set<uint64_t> sites;
    uint64_t offset = 0;
  };

  [[nodiscard]] Member member_named(std::string_view word, bool has_offset, Symbolizer& symbolizer) const;
  /// The oldest.
  [[nodiscard]] std::optional<Violation> violation_in(const Graph& graph) const;
  [[nodiscard]] std::optional<Violation> overflow_in(const Graph& graph) const;
  [[nodiscard]] std::optional<Violation> cycle_in(const Graph& graph) const;
  [[nodiscard]] std::optional<Violation> check_field(const Graph& graph, const Node& node, const Member& from,
                                                     const Member& to) const;

  std::string text_;
  const Trace& trace_;
  Kind kind_{};
  Member first_;
  Member second_;
};

}  // namespace stanch::inspect
