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
  .cfi_endproc
  .size stanch_call_on_stack, . - stanch_call_on_stack

  .section .note.GNU-stack, "", @progbits
