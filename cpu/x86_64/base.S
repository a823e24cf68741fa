// What base/ needs that C++ cannot say.
#include "cpu/macros.inc"

  .text
  .globl stanch_call_on_stack
  .hidden stanch_call_on_stack
  .type stanch_call_on_stack, @function
stanch_call_on_stack:
  .cfi_startproc
  push %rbp
  .cfi_def_cfa_offset 16
  .cfi_offset rbp, -16
  mov %rsp, %rbp
  .cfi_def_cfa_register rbp
  mov %rdx, %rsp
  call *%rsi
  leave
  .cfi_def_cfa rsp, 8
  ret
end stanch_call_on_stack

// Unwinders recognise a signal frame by these exact bytes and gdb by this name, provided that no unwind entry covers
// them or the byte before.
  nop
  .globl __restore_rt
  .hidden __restore_rt
  .type __restore_rt, @function
__restore_rt:
  movq $15, %rax
  syscall
  .size __restore_rt, . - __restore_rt

// A system call as the last instruction of a restartable sequence (rseq(2)). descriptor_table.cpp says why.
  .globl stanch_call_in_sequence
  .hidden stanch_call_in_sequence
  .type stanch_call_in_sequence, @function
stanch_call_in_sequence:
  .cfi_startproc
  mov %rdi, %rax
  mov %rdx, %r11
  mov 40(%rsi), %r9
  mov 32(%rsi), %r8
  mov 24(%rsi), %r10
  mov 16(%rsi), %rdx
  mov (%rsi), %rdi
  mov 8(%rsi), %rsi
.Lbegin:
  cmpq $0, (%r11)
  je .Labort
  syscall
.Lend:
  ret
  .long 0x53053053
.Labort:
  mov $-4096, %rax
  ret
end stanch_call_in_sequence

  describe_sequence

  .section .note.GNU-stack, "", @progbits
