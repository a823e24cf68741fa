// What the tests cannot say in C++. x86_64.S and arm64.S define the functions.
#pragma once

#include <sys/syscall.h>

#include <atomic>
#include <csignal>
#include <ctime>

#include "cpu/basics.h"
#include "cpu/frame.h"

namespace stanch::test {

/// A call that forks when its first argument is SIGCHLD and the others are 0.
inline constexpr long kForkCall = cpu::kForkCall >= 0 ? cpu::kForkCall : SYS_clone;
/// A call that waits for events when its arguments are those of epoll_wait, and then 0.
inline constexpr long kEpollWaitCall = cpu::kEpollWaitCall >= 0 ? cpu::kEpollWaitCall : SYS_epoll_pwait;

extern "C" {
/// Calls `visit(frame)` with its own caller's frame, as the runtime's entry points do.
void with_frame(void (*visit)(StackFrame));

/// Calls malloc while its unwind table says that the frame pointer holds the frame, and it holds `junk`.
void* allocate_with_junk_as_frame_pointer(size_t size, uintptr_t junk);

/// Code that can be copied anywhere. It calls its second argument with its first.
extern const char call_with_no_table[], end_of_call_with_no_table[];  // NOLINT(modernize-avoid-c-arrays)

/// Takes naps until `done`, with the complement of `bits` in one general or vector register, and nowhere else.
void hold_complement(const timespec* nap, uintptr_t bits, bool is_vector, std::atomic<int>* holders,
                     const std::atomic<bool>* done);
}

}  // namespace stanch::test
