// Where the process's memory is and where it grows, and which holder is to blame. For the
// keeper, or for the one thread that saves a report once the keeper has stopped.
#pragma once

#include "base/json_writer.h"
#include "base/verdict.h"

namespace stanch::report {

/// Looks for V8, which a program may have linked in. For start-up, since it takes the loader's lock.
void look_for_v8();

/// For each of the keeper's ticks.
void follow_growth();
/// Where the process has lately grown in RAM, as a cause for a verdict.
Verdict::Cause cause_of_growth();

/// The report's member "holders".
void write_holders(JsonWriter& json);

}  // namespace stanch::report
