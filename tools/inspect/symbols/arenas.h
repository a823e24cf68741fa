// An arena asks for its next block from wherever it happens to run out, so the stack of that call blames a bystander.
#pragma once

#include "tools/inspect/symbols/symbolizer.h"

namespace stanch::inspect {

/// Puts the name of its arena at the head of each such site's stack. Unless it `keeps_callers`, the rest is cut off
/// after the allocator's own frames.
void name_arenas(Report& report, Symbolizer& symbolizer, bool keeps_callers);

/// "Python" or "Ruby" if the site allocates in such an interpreter, whose lines RUNTIME_SCRIPTS can name. Or else
/// empty.
std::string_view readable_interpreter(const Site& site, const Code& code);

}  // namespace stanch::inspect
