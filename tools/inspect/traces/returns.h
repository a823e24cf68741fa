// Where a function, which may be an inlined one, returned without an object that it had.
#pragma once

#include "tools/inspect/input/trace.h"
#include "tools/inspect/symbols/stacks.h"
#include "tools/inspect/traces/way_out.h"

namespace stanch::inspect {

class ReturnFinder {
 public:
  ReturnFinder(StackPrinter& stacks, Symbolizer& symbolizer) : stacks_(stacks), symbolizer_(symbolizer) {}

  struct Return {
    /// From the function that let the object go up to the one that it is inlined into. The first has no line if the
    /// statement cannot be told.
    Frames frames;
    bool is_closing_brace = false;
  };

  /// `trail` has the last branches of a call, newest first, and `caller` is where that call returned to. `site` is the
  /// object's. Nothing if the function is not the user's.
  std::optional<Return> find(const Stack& trail, const Stack& caller, const Stack& site);

  /// Whether a function that has allocated an object at this frame's line may hand it to its caller on some path.
  bool may_return_object(const Frame& allocation);
  /// Whether that line hands it over through a pointer.
  bool stores_object_elsewhere(const Frame& allocation);

  /// Gives a frame that has no line that of its function's last statement, if that alone could be a jump to free.
  void name_last_free(Frame& frame);

 private:
  const std::vector<Statement>& body_of(const SourceFrame& frame);
  /// Those in the first of `chain`, which is inlined into the others, from the trail's entry `oldest` on.
  std::vector<Footprint> footprints_in(std::span<const Frame> chain, const Stack& trail, size_t oldest);

  StackPrinter& stacks_;
  Symbolizer& symbolizer_;
  std::map<std::pair<std::string, int>, std::vector<Statement>> bodies_;
};

}  // namespace stanch::inspect
