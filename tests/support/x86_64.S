// tests/support/processor.h says what each function does.
#include <sys/syscall.h>

  .text
  .globl with_frame, allocate_with_junk_as_frame_pointer, call_with_no_table, end_of_call_with_no_table, hold_complement

with_frame:
  mov %rdi, %rax
  mov %rsp, %rdi
  mov %rbp, %rsi
  jmp *%rax

allocate_with_junk_as_frame_pointer:
  .cfi_startproc
  push %rbp
  .cfi_def_cfa rbp, 16
  .cfi_offset rbp, -16
  mov %rsi, %rbp
  call malloc@PLT
  pop %rbp
  ret
  .cfi_endproc

call_with_no_table:
  sub $8, %rsp
  call *%rsi
  add $8, %rsp
  ret
end_of_call_with_no_table:

hold_complement:
  .cfi_startproc
  mov %rsi, %r9
  not %r9
  xor %esi, %esi
  test %dl, %dl
  jz 1f
  movq %r9, %xmm9
  xor %r9d, %r9d
1:
  lock incl (%rcx)
2:
  mov $SYS_nanosleep, %eax
  syscall
  cmpb $0, (%r8)
  je 2b
  xor %r9d, %r9d
  pxor %xmm9, %xmm9
  ret
  .cfi_endproc

  .section .note.GNU-stack, "", %progbits
