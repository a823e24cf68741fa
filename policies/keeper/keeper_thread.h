// When the keeper thread runs. For host threads.
#pragma once

#include <atomic>

#include "base/clock.h"
#include "base/mutex.h"

namespace stanch {
class Keeper;
}

namespace stanch::keeper_thread {

enum class Moment : uint8_t { kStart, kTick, kStop };

/// Written once, at start-up.
struct Setup {
  /// Runs on the host thread that is about to start the keeper, and may refuse.
  bool (*prepare)() = nullptr;
  /// Runs on the keeper's thread, between its steps.
  void (*accompany)(const Keeper&, Moment) = nullptr;
  bool may_park_or_share = false;
  /// Whether the keeper keeps Survey::may_pin_unseen() up to date, for other code that moves pages.
  bool publishes_pinning = false;
};
inline constinit Setup setup;

/// Set while something that accompanies the keeper wants its ticks to be short.
inline constinit std::atomic<bool> is_hurried{false};

/// Set by the keeper while the host has outrun it.
inline constinit std::atomic<Time> host_waits_until{Time{}};
/// Waits until then, as the kernel makes a task wait that outruns its reclaim. The caller holds none of our locks.
void await_room();

/// Starts the keeper if there is enough to watch and it is not running. Cheap; the caller holds none of our locks.
void attend();

/// Starts it if an object of `size` would have to be born in the spill file.
void prepare_for(size_t size);
/// From the next attend() on there is always a keeper, even with nothing to watch, because other work runs on its
/// thread.
void require_keeper();
/// Whether that has been asked for.
bool is_accompanied();
/// Starts one now and keeps it, because none could be started later.
void start_ahead_of_need();
/// The same at the next attend(), for a caller that may not wait.
void want_keeper();
/// Has the keeper call `work(keeper, argument)`, for a thread that is inside the runtime and needs a file or a pause.
/// False, with nothing done, if no keeper gets to it soon.
bool run_on_keeper(void (*work)(Keeper&, void*), void* argument);
template <class Work>
bool run_on_keeper(Work work) {
  return run_on_keeper([](Keeper& keeper, void* argument) { (*static_cast<Work*>(argument))(keeper); }, &work);
}

/// The keeper's thread id, or 0 if none is running.
int keeper_id();
/// Whether a keeper was asked for, the process has been growing for a while, or it is near its memory limit.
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

}  // namespace stanch::keeper_thread
