// The runtime's life in a process: start-up, the guard around every slow path, and fork.
#pragma once

#include "runtime/process/thread_state.h"

namespace stanch {

/// Entering the runtime from the host. It is false before start-up, when the runtime is off, on re-entry, and in a
/// child that was forked while a lock was held. Then an allocation goes to jemalloc and a free does nothing.
class Inside {
 public:
  Inside();
  Inside(const Inside&) = delete;
  Inside& operator=(const Inside&) = delete;
  ~Inside() {
    if (!entered_) return;
    this_thread.inside = false;
    std::atomic_signal_fence(std::memory_order_seq_cst);
    if (this_thread.put_off_signal != 0) [[unlikely]] {
      sys::call(SYS_tgkill, sys::process_id(), sys::thread_id(), std::exchange(this_thread.put_off_signal, 0));
    }
  }

  explicit operator bool() const { return entered_; }

 private:
  bool entered_;
};

namespace process {

/// The two halves of start-up, between which a mode or a profile is set up. After the first, the heap and the sites
/// exist.
void prepare();
void begin_routing();

/// When this process started, or was forked.
Time started();

/// Reads the memory limit and the process's size, if they are due. For a thread that is inside.
void take_readings();

/// Whether new objects may come from our heap.
bool is_routing();
/// Leaves every later allocation to jemalloc.
void stop_routing();

/// False in the child of a vfork, which runs in our memory but has none of our threads.
bool owns_memory();

/// Whether this process is the child of a fork, and has not called exec.
bool was_forked();
/// How many forks lie between this process and the one that loaded us.
unsigned generation();
/// Whether a child may map pages whose write-back only this process's keeper can see fail. The keeper must then be
/// stopped before the process ends or execs, so that it writes them.
bool may_owe_children_writes();

/// Holds the locks of the sites, stacks and heaps while a snapshot is taken. This thread may take them again without
/// waiting.
class AllRecordsLocked {
 public:
  AllRecordsLocked();
  AllRecordsLocked(const AllRecordsLocked&) = delete;
  AllRecordsLocked& operator=(const AllRecordsLocked&) = delete;
  ~AllRecordsLocked();
};

/// Whether this thread may wait for the keeper to stop. A signal handler that has interrupted a fork may not.
bool may_stop_keeper();

/// Around any call that copies the address space. They are safe in a signal handler, and may be nested.
/// If the call `waits_for_child`, the child may be waiting for another thread, so our locks are not held across it.
/// False means that a child would lack some spans, so the call should not be made. after_fork_in_parent() is still due.
bool before_fork(bool waits_for_child = false);
void after_fork_in_parent();
void after_fork_in_child();

}  // namespace process
}  // namespace stanch
