// The registers of a thread that ptrace has stopped, and how to make it repeat a system call.
#pragma once

#ifdef __aarch64__
#include "cpu/arm64/stopped.h"
#else
#include "cpu/x86_64/stopped.h"
#endif
