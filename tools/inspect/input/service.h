// A service: the processes that the user has named, and their descendants under Stanch, taken as one.
#pragma once

#include "tools/inspect/input/report.h"

namespace stanch::inspect {

/// Each of `targets` is a process id or a saved report. One process is returned as it is. Throws a Failure.
Report load_service(const std::vector<std::string>& targets, bool with_descendants = true);

/// Adds the reports up. A site that several of them have becomes one site.
Report merge(std::vector<Report> reports);

}  // namespace stanch::inspect
