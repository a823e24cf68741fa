// The registers that a stack walk needs, and the rule that leads from one frame to its caller's.
#pragma once

#ifdef __aarch64__
#include "cpu/arm64/frame.h"
#else
#include "cpu/x86_64/frame.h"
#endif
