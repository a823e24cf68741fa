// The views of a trace. Each returns JSON if `json`, and otherwise prints to `out`.
#pragma once

#include "tools/inspect/views/views.h"

namespace stanch::inspect {

Json show_why(std::ostream& out, const std::vector<std::string>& files, const std::vector<int>& running,
              const Display& display, bool json);

struct GraphRequest {
  std::string file;
  std::string moment;  ///< A time, a mark or "end". Empty for just before the teardown.
  std::vector<std::string> constraints;
  size_t fold_above = 200;  ///< Nodes.
  bool with_freed = false;
  bool splits = true;
  bool lists_events = false;
  bool is_broken = false;  ///< Set if some constraint does not hold.
};

Json show_graph(std::ostream& out, GraphRequest& request, bool json);

}  // namespace stanch::inspect
