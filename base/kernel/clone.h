#pragma once

#include "base/sys.h"

namespace stanch {

/// The clone system call, without libc. The new task runs `entry(argument)` on the 16-byte aligned `stack_top`, then
/// exits. `cleared` is for CLONE_CHILD_CLEARTID, and `thread_pointer` for CLONE_SETTLS.
inline sys::Result clone_running(long flags, void* stack_top, void (*entry)(void*), void* argument,
                                 void* cleared = nullptr, void* thread_pointer = nullptr) {
  if (const int error = sys::refusal(SYS_clone)) return sys::Result::failure(error);
  long result = SYS_clone;
  register void* r10 asm("r10") = cleared;
  register void* r8 asm("r8") = thread_pointer;
  register void* r9 asm("r9") = argument;
  asm volatile(R"(
    syscall
    test %%rax, %%rax
    jnz 1f
    xor %%ebp, %%ebp
    mov %%r9, %%rdi
    call *%%rbx
    xor %%edi, %%edi
    mov %[exit], %%eax
    syscall
  1:)"
               : "+a"(result)
               : "D"(flags), "S"(stack_top), "d"(0), "r"(r10), "r"(r8), "r"(r9), "b"(entry), [exit] "i"(SYS_exit)
               : "rcx", "r11", "memory");
  return {result};
}

}  // namespace stanch
