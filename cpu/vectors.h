// The one use of vector instructions.
#pragma once

#ifdef __aarch64__
#include "cpu/arm64/vectors.h"
#else
#include "cpu/x86_64/vectors.h"
#endif
