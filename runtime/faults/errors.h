// The record of misuses: every one is counted, and each place is logged once.
#pragma once

#include "policies/guard/incident.h"
#include "runtime/report/json_writer.h"

namespace stanch::errors {

/// For a thread that is inside the runtime and in the workshop, and holds no other lock. `stack` is where it was
/// found. Unless it is `survived`, the process is about to end for it.
void report(const Incident& incident, StackId stack, bool survived = true);

struct Summary {
  uint64_t errors = 0;
  uint64_t places = 0;
  uint64_t suppressed = 0;
};
/// These two are for any thread.
Summary summary();
void write(JsonWriter& json);

void reset_in_child();

}  // namespace stanch::errors
