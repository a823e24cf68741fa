// Stacks in reports: pairs of a module's index and an offset, and the list of modules.
#pragma once

#include "base/json_writer.h"
#include "runtime/stacks/modules.h"

namespace stanch {

void write_stack(JsonWriter& json, std::span<const CodeAddress> stack);
/// After the stacks that refer to them.
void write_modules(JsonWriter& json);

}  // namespace stanch
