#pragma once

#include <array>
#include <atomic>

#include "base/sys.h"

namespace stanch {

/// Set once the host has asked that its next child be the first of a pid namespace, which would end with a helper of
/// ours.
inline constinit std::atomic<bool> next_child_is_init{false};

/// Valgrind ends a process whose clone is not one of libc's, or makes a fork of it. This is its client request for
/// RUNNING_ON_VALGRIND, which does nothing on a real processor.
inline bool is_under_valgrind() {
  const std::array<uint64_t, 6> request{0x1001};
  uint64_t answer = 0;
  asm volatile("rol $3, %%rdi; rol $13, %%rdi; rol $61, %%rdi; rol $51, %%rdi; xchg %%rbx, %%rbx"
               : "+d"(answer)
               : "a"(request.data())
               : "cc", "memory");
  return answer != 0;
}

/// The clone system call, without libc. The new task runs `entry(argument)` on the 16-byte aligned `stack_top`, then
/// exits. `cleared` is for CLONE_CHILD_CLEARTID, and `thread_pointer` for CLONE_SETTLS.
inline sys::Result clone_running(long flags, void* stack_top, void (*entry)(void*), void* argument,
                                 void* cleared = nullptr, void* thread_pointer = nullptr) {
  if (const int error = sys::refusal(SYS_clone)) return sys::Result::failure(error);
  if (next_child_is_init.load(std::memory_order_relaxed)) return sys::Result::failure(EINVAL);
  if (sys::must_call_through_libc() || is_under_valgrind()) return sys::Result::failure(EPERM);
  long result = SYS_clone;
  register void* r10 asm("r10") = cleared;
  register void* r8 asm("r8") = thread_pointer;
  register void* r9 asm("r9") = argument;
  asm volatile(R"(
    syscall
    test %%rax, %%rax
    jnz 1f
    .cfi_remember_state
    .cfi_undefined rip
    xor %%ebp, %%ebp
    mov %%r9, %%rdi
    call *%%rbx
    xor %%edi, %%edi
    mov %[exit], %%eax
    syscall
    .cfi_restore_state
  1:)"
               : "+a"(result)
               : "D"(flags), "S"(stack_top), "d"(0), "r"(r10), "r"(r8), "r"(r9), "b"(entry), [exit] "i"(SYS_exit)
               : "rcx", "r11", "memory");
  return {result};
}

}  // namespace stanch
