#pragma once

#include "base/clock.h"
#include "policies/aging/status.h"
#include "runtime/report/json_writer.h"
#include "runtime/sites/modules.h"

namespace stanch::report {

/// Notes when the process started.
void note_start();
Time started();

/// Keeps track of the heap and the disk over time. For the keeper.
void note_sizes();

void write_stack(JsonWriter& json, std::span<const CodeAddress> stack);
/// After the stacks that refer to them.
void write_modules(JsonWriter& json);

/// Describes the process, its sites and its spans. It reads no object, so no spilled page comes back.
/// For the keeper, with its status; or with null for a host thread, while no keeper runs.
void write_snapshot(JsonWriter& json, const KeeperStatus* keeper);

}  // namespace stanch::report
