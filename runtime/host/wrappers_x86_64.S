// The two wrappers that must leave the stack as their caller made it.
#include <sys/syscall.h>

#define CLONE_VM 0x100

  .text

// The loader finds the caller's RPATH through the return address, so this ends in a jump.
  .globl dlopen
  .type dlopen, @function
dlopen:
  .cfi_startproc
  push %rdi
  .cfi_adjust_cfa_offset 8
  push %rsi
  .cfi_adjust_cfa_offset 8
  push %rsi
  .cfi_adjust_cfa_offset 8
  mov %esi, %edi
  call stanch_before_dlopen
  pop %rsi
  .cfi_adjust_cfa_offset -8
  pop %rsi
  .cfi_adjust_cfa_offset -8
  pop %rdi
  .cfi_adjust_cfa_offset -8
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
  jnz 1f
  test %rdx, %rdx
  jz stanch_syscall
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
