// Finds the threads that may be in an endless loop, and has each look at itself (policies/emulator/loop_escape.h).
#pragma once

#include <ucontext.h>

#include <csignal>

namespace stanch::loops {

/// For the keeper, at each tick. It signals only a thread that has neither slept nor been in the kernel for a while,
/// so no system call is interrupted, and ever more rarely while that lasts.
void watch();

/// For the handler of SIGSEGV. False if the signal is not the keeper's.
bool answer(const siginfo_t& info, ucontext_t& context);

}  // namespace stanch::loops
