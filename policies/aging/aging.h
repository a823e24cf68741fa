// When the keeper thread runs. For host threads.
#pragma once

#include "base/mutex.h"

namespace stanch {
class Keeper;
}

namespace stanch::aging {

enum class Moment : uint8_t { kStart, kTick, kStop };

struct Hooks {
  /// Runs on the host thread that is about to start the keeper, and may refuse.
  bool (*prepare)();
  /// Runs on the keeper's thread, between its steps.
  void (*accompany)(const Keeper&, Moment);
};

/// Starts the keeper if there is enough to watch and it is not running. Cheap; the caller holds none of our locks.
/// `hooks` is the same in every call, and lives for ever.
void attend(const Hooks& hooks);

/// Keeps a keeper from the next attend() on, even with nothing to watch, for the sake of what accompanies it.
void require_keeper();
bool is_keeper_required();

/// Stops the keeper and the monitor, with every page in place or spilled, until resume(). Calls nest.
/// A `lasting_reason` is logged once, if it comes to keep stale pages in RAM.
void suspend(const char* lasting_reason = nullptr);
/// A keeper that was running starts again, with the caller's credentials.
void resume();

/// Call before the last suspend(), so that the keeper does not wait for writes that nobody will read.
void note_process_ending();
bool is_process_ending();

/// Held while threads start and stop.
Mutex& mutex();

void reset_in_child();

}  // namespace stanch::aging
