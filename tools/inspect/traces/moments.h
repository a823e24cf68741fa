// The moments of a trace that a user can name.
#pragma once

#include "tools/inspect/input/trace.h"

namespace stanch::inspect {

/// The last moment before the program took its structures apart, or else before the frees that end the trace.
uint64_t time_before_teardown(const Trace& trace);

/// `moment` is a time, a mark or "end", or empty for the moment above. Throws a Failure for anything else.
uint64_t time_of(const Trace& trace, const std::string& moment);

}  // namespace stanch::inspect
