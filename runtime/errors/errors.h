// The record of misuses: every one is counted, and each place is logged once.
#pragma once

#include "base/json_writer.h"
#include "policies/guard/incident.h"

namespace stanch::errors {

/// For a thread that is inside the runtime and on the error stack, and holds no other lock. `stack` is where it was
/// found. Unless it is `survived`, the process is about to end for it.
void report(const Incident& incident, StackId stack, bool survived = true);

/// If set, it takes the place of the one line, and runs in a helper process. It returns false if the error is
/// suppressed.
using FullLog = bool (*)(const Incident& incident, StackId stack, bool survived, int process_id);
inline constinit FullLog log_in_full = nullptr;

struct Summary {
  uint64_t errors = 0;
  uint64_t places = 0;
  uint64_t suppressed = 0;
};
/// These two are for any thread.
Summary summary();
void write(JsonWriter& json);

}  // namespace stanch::errors
