// What the modes that track objects do as the process ends: by exit, by _exit, or by a signal's default action.
#pragma once

#include <cstdint>

namespace stanch::ending {

/// Call at start-up. It makes our last words come after every destructor.
void prepare();

/// For the wrapper of exit. What the thread's stack holds from its caller on is still the program's.
void note_exit(uintptr_t stack_pointer);

enum class Extent : uint8_t { kErrorsOnly, kWithLeaks };

/// Does the last things, once. `stack_pointer` is below the thread's saved registers. Returns the exit status that
/// should replace the program's, or 0. Safe in a signal handler.
int finish(uintptr_t stack_pointer, Extent extent = Extent::kWithLeaks, uintptr_t interrupted_at = 0);

/// Logs a leak report at the program's request. Returns the bytes that are lost, or -1.
long scan_now(uintptr_t stack_pointer);

void before_exec();

void reset_in_child();

}  // namespace stanch::ending
