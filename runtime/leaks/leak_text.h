// Check mode's leak report, in the words that Valgrind's users know.
#pragma once

#include "runtime/leaks/scan.h"

namespace stanch::leaks {

/// Logs the report. Returns how many of its records show memory that is definitely or indirectly lost.
uint64_t log_leaks(const Marked& marked);

}  // namespace stanch::leaks
