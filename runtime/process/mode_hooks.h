// All that the rest of the runtime knows of the modes for development: train, check, why and trace. A mode fills the
// table in at start-up (runtime/development/modes/). In production it stays as it is here, and does nothing.
#pragma once

#include "policies/heap/heap.h"
#include "policies/tracked/slab.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch {

struct ModeHooks {
  /// Every object is the mode's to allocate and free. Only then are the next four set, for threads inside the runtime.
  bool tracks_objects = false;
  Allocation (*allocate)(size_t size, size_t alignment, Family family, StackFrame caller) = nullptr;
  void (*free)(void* object, Family family, StackFrame caller) = nullptr;
  /// These two, for calloc and realloc, enter the runtime themselves.
  void (*note_zeroed)(const void* object) = nullptr;
  void (*copy)(void* to, const void* from, size_t size) = nullptr;

  /// Touching an object may raise a signal, so the host must not block ours.
  bool traps_accesses = false;
  /// The host is about to use these bytes where no signal can be handled: in a spawned child, or as a stack.
  void (*stop_trapping)(const void* start, size_t size) = [](const void*, size_t) {};
  /// Where a new thread should have the stack that the host has put at `stack`.
  void* (*place_stack)(void* stack) = [](void* stack) { return stack; };

  enum class Event : uint8_t {
    kCopyingMemory,  ///< For a fork or a core dump, so every byte must be in place. It may come in a signal handler.
    kChangingPageRights,   ///< The host is about to map, unmap or protect something.
    kSlabsExempted,        ///< The host is about to take charge of pages that hold tracked objects.
    kUnsignallableThread,  ///< libc is about to start a thread that blocks every signal.
    kExec,
    kThreadsStopping,  ///< These four come around the calls of host/precautions.h.
    kThreadsStarting,
    kCredentialsChanging,
    kCredentialsChanged,
  };
  void (*notify)(Event event) = [](Event) {};
  /// With every record locked, before a leak scan's snapshot. Returns the id of the mode's own thread, or 0.
  int (*prepare_for_scan)() = [] { return 0; };

  struct Ending {
    enum class By : uint8_t { kExit, kQuickExit, kImmediateExit, kSignal };
    By by{};
    uintptr_t stack_pointer = 0;  ///< Below the thread's saved registers.
    int signal = 0;               ///< 0 for one that means a crash.
    uintptr_t interrupted_at = 0;
  };
  /// Returns the exit status that should replace the program's, or 0. Safe in a signal handler.
  int (*end)(const Ending& ending) = [](const Ending&) { return 0; };
};

inline constinit ModeHooks mode_hooks;

/// stop_trapping() for an array of strings that ends in null, and for the strings.
inline void stop_trapping_strings(const char* const* strings) {
  if (!mode_hooks.traps_accesses || strings == nullptr) return;
  for (mode_hooks.stop_trapping(strings, 1); *strings != nullptr; ++strings) mode_hooks.stop_trapping(*strings, 1);
}

/// Other libraries' constructors run before ours, and a mode should see what they allocate. So an allocation that comes
/// first calls this. It cannot be in the table, which nothing has filled by then; startup.cpp defines it.
void start_early_for_mode();

}  // namespace stanch
