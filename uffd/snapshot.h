// A snapshot: a copy of the process, made while its threads are paused, that runs code of ours and exits. The host gets
// no SIGCHLD from it and never sees it in wait().
#pragma once

#include <span>

#include "base/clock.h"
#include "base/sys.h"

namespace stanch {

/// Where a thread's live stack begins. A thread that stopped of its own accord has saved its registers above that.
struct StoppedThread {
  uintptr_t stack_pointer = 0;
  uintptr_t thread_pointer = 0;
  uintptr_t interrupted_at = 0;  ///< Its stack pointer when a signal came, whose handler may be on another stack.
};

struct StoppedThreads {
  std::span<const StoppedThread> threads;  ///< The host's, but for the one that took the snapshot.
  std::span<const uintptr_t> registers;
  bool complete = false;  ///< If not, some thread's registers are missing.
};

class Pause;

class Snapshot {
 public:
  using Body = void (*)(const StoppedThreads&, void* argument);

  /// Runs `body` in the copy, with every signal blocked. `our_thread` is the id of our one other thread, or 0. No page
  /// may be parked or shared, and only one thread at a time may be pausing the host. Returns 0 or an errno.
  /// If it `holds_host`, the threads stay paused until the copy has ended.
  int take(int our_thread, bool holds_host, bool is_ending, Body body, void* argument);

  /// The same within the caller's own pause, with every signal blocked.
  int take_in(const Pause& pause, Body body, void* argument);

  /// What the last copy that has ended took.
  [[nodiscard]] Duration cpu_time() const { return cpu_time_; }
  [[nodiscard]] bool is_running() const { return process_id_ != 0; }
  /// Whether the copy has ended since the last call.
  bool poll() { return reap(kNoWait); }

  void cancel();

  /// The host has asked for memory to be left out of forks. It may hold pointers, so snapshots look for it.
  static void note_hidden_memory();

 private:
  static constexpr int kNoWait = 1;
  bool reap(int flags);

  int process_id_ = 0;
  Duration cpu_time_{};
};

}  // namespace stanch
