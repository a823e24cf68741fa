// The two wrappers that must leave the stack and the link register as their caller made them.
#include <sys/syscall.h>

// Calls `function(x1)`. Its result is then in x16, and the first eight arguments are as they were.
.macro call_keeping_arguments function
  stp x29, x30, [sp, #-80]!
  .cfi_def_cfa_offset 80
  .cfi_offset x29, -80
  .cfi_offset x30, -72
  mov x29, sp
  stp x0, x1, [sp, #16]
  stp x2, x3, [sp, #32]
  stp x4, x5, [sp, #48]
  stp x6, x7, [sp, #64]
  mov x0, x1
  bl \function
  mov x16, x0
  ldp x0, x1, [sp, #16]
  ldp x2, x3, [sp, #32]
  ldp x4, x5, [sp, #48]
  ldp x6, x7, [sp, #64]
  ldp x29, x30, [sp], #80
  .cfi_def_cfa_offset 0
  .cfi_restore x29
  .cfi_restore x30
.endm

  .text

// The loader finds the caller's RPATH through the return address, so this ends in a jump.
  .globl dlopen
  .type dlopen, %function
dlopen:
  .cfi_startproc
  call_keeping_arguments stanch_before_dlopen
  br x16
  .cfi_endproc
  .size dlopen, . - dlopen

// A child that returns on the same stack, or on a new one, cannot return through a frame of ours.
  .globl syscall
  .type syscall, %function
syscall:
  .cfi_startproc
  mov w0, w0  // libc's takes only these bits of the number.
  cmp w0, #SYS_clone
  b.ne 1f
  tbnz x1, #8, 2f  // CLONE_VM
  cbnz x2, 2f
1:
  b stanch_syscall
2:
  call_keeping_arguments stanch_before_bare_clone
  mov x8, x0
  mov x0, x1
  mov x1, x2
  mov x2, x3
  mov x3, x4
  mov x4, x5
  svc #0
  cmn x0, #4095
  b.hs 3f
  ret
3:
  b stanch_syscall_result
  .cfi_endproc
  .size syscall, . - syscall

  .section .note.GNU-stack, "", %progbits
