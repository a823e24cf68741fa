#pragma once

#include <atomic>

#include "base/sys.h"

namespace stanch {

/// Set once the host has asked that its next child be the first of a pid namespace, which would end with a helper of
/// ours.
inline constinit std::atomic<bool> next_child_is_init{false};

/// Valgrind ends a process whose clone is not one of libc's, or makes a fork of it. The number is RUNNING_ON_VALGRIND.
inline bool is_under_valgrind() { return cpu::ask_valgrind({0x1001}) != 0; }

/// The clone system call, without libc. The new task runs `entry(argument)` on the 16-byte aligned `stack_top`, then
/// exits. `cleared` is for CLONE_CHILD_CLEARTID, and `thread_pointer` for CLONE_SETTLS.
inline sys::Result clone_running(long flags, void* stack_top, void (*entry)(void*), void* argument,
                                 void* cleared = nullptr, void* thread_pointer = nullptr) {
  if (const int error = sys::refusal(SYS_clone)) return sys::Result::failure(error);
  if (next_child_is_init.load(std::memory_order_relaxed)) return sys::Result::failure(EINVAL);
  if (sys::must_call_through_libc() || is_under_valgrind()) return sys::Result::failure(EPERM);
  return {cpu::clone_running(flags, stack_top, entry, argument, cleared, thread_pointer)};
}

}  // namespace stanch
