#pragma once

#include <ostream>

namespace stanch::tools {

/// Probes what this user, kernel and container allow, and reports what the runtime will do under the options in the
/// environment. Returns 0 if stale pages can leave RAM, and otherwise 1.
int doctor(std::ostream& out);

}  // namespace stanch::tools
