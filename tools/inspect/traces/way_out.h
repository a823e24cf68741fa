// Which statement a function left by.
//
// An optimiser lets several statements share one instruction, which then has the line of any one of them. So no single
// line can be believed. The lines of the function's last branches are matched against every path through its source,
// and a statement is named only if the paths through it fit clearly best.
#pragma once

#include <optional>

#include "tools/inspect/traces/function_body.h"

namespace stanch::inspect {

/// The line of an instruction that ran.
struct Footprint {
  int line = 0;
  bool is_transfer = false;  ///< It branches or calls. The others are only where a branch led, and are often moved.
};

struct WayOut {
  size_t statement = 0;      ///< A return, a goto that led to one, or the closing brace.
  std::vector<size_t> path;  ///< Every statement on the way, in order.
};

/// `footprints` are in order. A goto counts only after `allocation_line`. Nothing if it cannot be told.
std::optional<WayOut> find_way_out(std::span<const Statement> body, std::span<const Footprint> footprints,
                                   int allocation_line);

/// Whether the object that is allocated at that line may have been handed to the caller, on this way or else on any.
bool may_hand_over(std::span<const Statement> body, int allocation_line, const std::optional<WayOut>& way);

/// Whether the statement at that line assigns to what a pointer points to, as in `*result = malloc(size)`.
bool assigns_through_pointer(std::span<const Statement> body, int line);

}  // namespace stanch::inspect
