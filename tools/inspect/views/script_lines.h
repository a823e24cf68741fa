// The lines of a script, ranked by what they keep.
#pragma once

#include "tools/inspect/views/site_groups.h"
#include "tools/inspect/views/views.h"

namespace stanch::inspect {

/// Every stack whose innermost line outside the libraries is the same.
struct ScriptLine {
  const NamedFrame* place = nullptr;
  const ScriptStack* largest = nullptr;
  uint64_t kept_bytes = 0;
  uint64_t recyclable_bytes = 0;
  int64_t growth_per_hour = 0;

  /// Whether nearly all that it keeps may have been taken over by another line.
  [[nodiscard]] bool is_doubtful() const { return recyclable_bytes > kept_bytes - kept_bytes / 50; }
  /// "FUNCTION FILE:LINE".
  [[nodiscard]] std::string text() const;
};

inline constexpr const char* kDoubtfulLine =
    "It keeps only objects of kinds that the interpreter recycles, so another line may be their keeper.";

/// The likeliest leak comes first. It is empty without RUNTIME_SCRIPTS.
std::vector<ScriptLine> ranked_lines(const Report& report);

/// One sentence on what has no line, or on the option that would find the lines of `groups`. It may be empty.
std::string note_on_lines(const Report& report, std::span<const SiteGroup> groups);

void print_lines(std::ostream& out, const Report& report, const Display& display, StackPrinter& stacks);
Json lines_json(const Report& report, const Display& display, StackPrinter& stacks);

}  // namespace stanch::inspect
