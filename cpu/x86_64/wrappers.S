// The two wrappers that must leave the stack as their caller made it.
#include <sys/syscall.h>

#define CLONE_VM 0x100

// An odd number of these aligns the stack for a call.
.macro save register
  push %\register
  .cfi_adjust_cfa_offset 8
.endm

.macro restore register
  pop %\register
  .cfi_adjust_cfa_offset -8
.endm

  .text

// The loader finds the caller's RPATH through the return address, so this ends in a jump.
  .globl dlopen
  .type dlopen, @function
dlopen:
  .cfi_startproc
  save rdi
  save rsi
  save rsi
  mov %esi, %edi
  call stanch_before_dlopen
  restore rsi
  restore rsi
  restore rdi
  jmp *%rax
  .cfi_endproc
  .size dlopen, . - dlopen

// A child that returns on the same stack, or on a new one, cannot return through a frame of ours.
  .globl syscall
  .type syscall, @function
syscall:
  .cfi_startproc
  cmp $SYS_vfork, %rdi
  je 1f
  cmp $SYS_clone, %rdi
  jne stanch_syscall
  test $CLONE_VM, %esi
  jnz 2f
  test %rdx, %rdx
  jz stanch_syscall
2:
  .irp register, rdi, rsi, rdx, rcx, r8, r9, r9
  save \register
  .endr
  mov %rsi, %rdi
  call stanch_before_bare_clone
  .irp register, r9, r9, r8, rcx, rdx, rsi, rdi
  restore \register
  .endr
1:
  mov %rdi, %rax
  mov %rsi, %rdi
  mov %rdx, %rsi
  mov %rcx, %rdx
  mov %r8, %r10
  mov %r9, %r8
  syscall
  mov %rax, %rdi
  cmp $-4096, %rax
  ja stanch_syscall_result
  ret
  .cfi_endproc
  .size syscall, . - syscall

  .section .note.GNU-stack, "", @progbits
