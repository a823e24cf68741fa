#pragma once

#include "base/options.h"
#include "tools/inspect/views/views.h"

namespace stanch::inspect {

struct ProfileRequest {
  std::vector<std::string> files;
  std::string output;  ///< A profile to add them to, or empty.
  CyclicRule rule = CyclicRule::kLost;
};

/// Explains the verdicts of the files together. Returns JSON if `json`, and otherwise prints to `out`.
Json show_profile(std::ostream& out, const ProfileRequest& request, const Display& display, bool json);

}  // namespace stanch::inspect
