// What a report holds. docs/inspect.md describes its fields.
#pragma once

#include "base/json_writer.h"
#include "policies/keeper/status.h"

namespace stanch::report {

/// Keeps track of the heap and the disk over time. For the keeper.
void note_sizes();

/// Describes the process, its sites and its spans. It reads no object, so no spilled page comes back.
/// For the keeper, with its status; or with null for a host thread, while no keeper runs.
void write_contents(JsonWriter& json, const KeeperStatus* keeper);

}  // namespace stanch::report
