// The processor's instructions, numbers and names that the other layers need. Each folder here has the same files, and
// those of x86-64 say what each name means.
#pragma once

#ifdef __aarch64__
#include "cpu/arm64/basics.h"
#else
#include "cpu/x86_64/basics.h"
#endif
