// Finding system calls that machine code makes without libc, where no wrapper of ours would see them.
#pragma once

#ifdef __aarch64__
#include "cpu/arm64/bare_calls.h"
#else
#include "cpu/x86_64/bare_calls.h"
#endif
