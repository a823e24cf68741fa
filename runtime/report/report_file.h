// The report that RUNTIME_REPORT asks for.
#pragma once

#include "base/owned.h"
#include "base/text.h"
#include "policies/aging/status.h"

namespace stanch::report {

/// Replaces the file in one step, so a reader never sees half a report. `keeper` is as for write_snapshot().
void save(const KeeperStatus* keeper);

/// Returns 0 or an errno, and raises no signal.
int write_whole(const Descriptor& file, std::string_view text);

}  // namespace stanch::report
