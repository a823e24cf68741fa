// How to get from one frame to its caller's, as .eh_frame tells it. No frame pointer is needed.
#pragma once

#include "cpu/frame.h"

namespace stanch {

/// The rule at a return address. It takes no lock and allocates nothing, so it is safe inside the loader's and libgcc's
/// own calls to malloc.
FrameRule find_frame_rule(uintptr_t return_address);

/// Whether one entry of the unwind table is the nearest to both addresses.
bool are_in_one_function(uintptr_t one, uintptr_t other);

}  // namespace stanch
