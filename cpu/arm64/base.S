// What base/ needs that C++ cannot say.
#include "cpu/macros.inc"

  .text
  .globl stanch_call_on_stack
  .hidden stanch_call_on_stack
  .type stanch_call_on_stack, %function
stanch_call_on_stack:
  .cfi_startproc
  stp x29, x30, [sp, #-16]!
  .cfi_def_cfa_offset 16
  .cfi_offset x29, -16
  .cfi_offset x30, -8
  mov x29, sp
  .cfi_def_cfa_register x29
  mov sp, x2
  blr x1
  mov sp, x29
  ldp x29, x30, [sp], #16
  .cfi_def_cfa sp, 0
  .cfi_restore x29
  .cfi_restore x30
  ret
end stanch_call_on_stack

// A system call as the last instruction of a restartable sequence (rseq(2)). descriptor_table.cpp says why.
  .globl stanch_call_in_sequence
  .hidden stanch_call_in_sequence
  .type stanch_call_in_sequence, %function
stanch_call_in_sequence:
  .cfi_startproc
  mov x8, x0
  mov x9, x2
  ldp x4, x5, [x1, #32]
  ldp x2, x3, [x1, #16]
  ldp x0, x1, [x1]
.Lbegin:
  ldr x10, [x9]
  cbz x10, .Labort
  svc #0
.Lend:
  ret
  .inst 0xd428bc00
.Labort:
  mov x0, #-4096
  ret
end stanch_call_in_sequence

  describe_sequence

  .section .note.GNU-stack, "", %progbits
