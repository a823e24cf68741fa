// A function that ends by calling free jumps there, and so is on no stack. The debug information lists such jumps.
#pragma once

#include "tools/inspect/symbols/user_frame.h"

namespace stanch::inspect {

/// The frames that are missing between free and the call that returns to `caller`, innermost first. If the function
/// that was called has several jumps to free, its frame has no line.
Frames frames_lost_to_tail_calls(const ReturnAddress& caller, const Code& code, Symbolizer& symbolizer);

}  // namespace stanch::inspect
