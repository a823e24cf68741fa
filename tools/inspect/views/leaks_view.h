#pragma once

#include "tools/inspect/views/views.h"

namespace stanch::inspect {

struct LeakRequest {
  std::string process;
  bool only_new = false;  ///< Leaves out what the last scan of the process found.
  bool with_reachable = false;
};

/// Has the process scan itself. Returns JSON if `json`, and otherwise prints to `out`.
Json show_leaks(std::ostream& out, const LeakRequest& request, const Display& display, bool json);

}  // namespace stanch::inspect
