// The report that RUNTIME_REPORT asks for.
#pragma once

#include "policies/keeper/status.h"

namespace stanch::report {

/// Replaces the file in one step, so a reader never sees half a report. `keeper` is as for write_contents().
void save(const KeeperStatus* keeper);

}  // namespace stanch::report
