// tests/support/processor.h says what each function does.
#include <sys/syscall.h>

  .arch_extension lse
  .text
  .globl with_frame, allocate_with_junk_as_frame_pointer, call_with_no_table, end_of_call_with_no_table, hold_complement

with_frame:
  .cfi_startproc
  mov x9, x0
  sub x10, sp, #8
  stp x10, x29, [sp, #-32]!
  .cfi_def_cfa_offset 32
  stp x30, x30, [sp, #16]
  .cfi_offset x30, -8
  mov x0, sp
  blr x9
  ldr x30, [sp, #24]
  add sp, sp, #32
  ret
  .cfi_endproc

allocate_with_junk_as_frame_pointer:
  .cfi_startproc
  stp x29, x30, [sp, #-16]!
  .cfi_def_cfa x29, 16
  .cfi_offset x29, -16
  .cfi_offset x30, -8
  mov x29, x1
  bl malloc
  ldp x29, x30, [sp], #16
  ret
  .cfi_endproc

call_with_no_table:
  str x30, [sp, #-16]!
  blr x1
  ldr x30, [sp], #16
  ret
end_of_call_with_no_table:

hold_complement:
  .cfi_startproc
  mvn x12, x1
  mov x5, x0
  mov x1, #0
  tbz w2, #0, 1f
  fmov d20, x12
  mov x12, #0
1:
  mov w9, #1
  staddl w9, [x3]
2:
  mov x0, x5
  mov x8, #SYS_nanosleep
  svc #0
  ldarb w9, [x4]
  cbz w9, 2b
  mov x12, #0
  movi v20.2d, #0
  ret
  .cfi_endproc

  .section .note.GNU-stack, "", %progbits
