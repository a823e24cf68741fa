// The split of a process's memory and growth among its holders, which several views show.
#pragma once

#include "tools/inspect/symbols/stacks.h"

namespace stanch::inspect {

/// For people, as in "thread stacks".
const char* holder_text(Holder holder);

/// A table after an empty line, or nothing if the split is not known.
void print_shares(std::ostream& out, const Report& report);
Json shares_json(const Report& report);

}  // namespace stanch::inspect
