// What the modes that track objects do as the process ends: by exit, by _exit, or by a signal's default action.
#pragma once

#include <cstdint>

#include "runtime/process/mode_hooks.h"

namespace stanch::ending {

/// Call at start-up. It arranges for the mode's report to come after every destructor.
void prepare();

/// For ModeHooks::end: writes the mode's results, on the first call only.
int end(const ModeHooks::Ending& ending);

/// Logs a leak report at the program's request. Returns the bytes that are lost, or -1.
long scan_now(uintptr_t stack_pointer);

void before_exec();

/// For stanch why, inside the runtime: scans if this free begins to empty a container that has only grown.
void before_free(const void* object, StackFrame caller);

}  // namespace stanch::ending
