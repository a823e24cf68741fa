// Check mode's leak report, in the words that Valgrind's users know.
#pragma once

#include "runtime/leaks/scan.h"

namespace stanch::leaks {

/// Logs the report. Its findings are the bytes that are definitely or indirectly lost, and 1 for an empty block. Its
/// errors are the records of definite losses.
void log_leaks(const Marked& marked, Scan::Outcome& outcome);

/// The last line alone, for a process that ends with no scan.
void log_error_summary(int process_id);

}  // namespace stanch::leaks
