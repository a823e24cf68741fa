// The process's verdict: keeping it up to date, telling the log, and the restart that the operator has asked for. For
// the keeper alone.
#pragma once

#include "base/json_writer.h"
#include "policies/keeper/keeper.h"

namespace stanch::report {

void begin_health();
/// Returns true, once in the life of a process, if it should be sent its signal now.
bool follow_health(const Keeper& keeper);
/// Sends that signal.
void restart();
void end_health();

/// Whether the verdict has ever been other than fine.
bool has_had_a_leak();
/// The last verdict, as a member of a report. Any thread may call while there is no keeper.
void write_verdict(JsonWriter& json);

}  // namespace stanch::report
