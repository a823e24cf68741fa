// Check mode's leak report, in the words that Valgrind's users know.
#pragma once

#include "runtime/leaks/scan.h"

namespace stanch::leaks {

/// Logs the report. Returns the bytes that are definitely or indirectly lost, and 1 for an empty block.
uint64_t log_leaks(const Marked& marked);

}  // namespace stanch::leaks
