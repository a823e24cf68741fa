#pragma once

#include "tools/inspect/report.h"

namespace stanch::inspect {

/// `target` is the id of a live process, or else the path of a saved report. Throws a Failure.
Report load_report(const std::string& target);

/// Waits a little for a process that is on its way out. True also if it has not been reaped yet.
bool has_ended(int pid);

}  // namespace stanch::inspect
