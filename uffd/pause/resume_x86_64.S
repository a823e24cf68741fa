// The two pieces of resume.cpp that C++ cannot express.
#include <sys/syscall.h>

// Offsets in ucontext_t, which are part of the kernel's ABI.
#define REGISTER(index) (40 + 8 * (index))
#define FLOATING_POINT_STATE 224
#define SIGNAL_MASK 296

// In the floating-point state, where the kernel says that it used xsave, and which components it saved.
#define XSAVE_MARK_OFFSET 464
#define XSAVE_MARK 0x46505853
#define XSAVE_COMPONENTS 472

.macro symbol name
  .globl \name
  .hidden \name
\name:
.endm

  .text

// void stanch_leave_handler(ucontext_t*)
//
// Does sigreturn's work in user space, for a context that is about to run a syscall instruction, which clobbers rcx and
// r11 anyway. Until its last instruction it can be started again from the top.
  .type stanch_leave_handler, @function
symbol stanch_leave_handler
  .cfi_startproc
  .cfi_undefined rip
  mov %rdi, %rbx
  mov FLOATING_POINT_STATE(%rbx), %rcx
  cmpl $XSAVE_MARK, XSAVE_MARK_OFFSET(%rcx)
  je 1f
  fxrstor64 (%rcx)
  jmp 2f
1:
  mov XSAVE_COMPONENTS(%rcx), %eax
  mov XSAVE_COMPONENTS + 4(%rcx), %edx
  xrstor64 (%rcx)
2:
  mov $SYS_rt_sigprocmask, %eax
  mov $2, %edi  // SIG_SETMASK
  lea SIGNAL_MASK(%rbx), %rsi
  xor %edx, %edx
  mov $8, %r10d
  syscall

  mov %rbx, %r11
  pushq REGISTER(17)(%r11)
  popfq
  mov REGISTER(0)(%r11), %r8
  mov REGISTER(1)(%r11), %r9
  mov REGISTER(2)(%r11), %r10
  mov REGISTER(4)(%r11), %r12
  mov REGISTER(5)(%r11), %r13
  mov REGISTER(6)(%r11), %r14
  mov REGISTER(7)(%r11), %r15
  mov REGISTER(8)(%r11), %rdi
  mov REGISTER(9)(%r11), %rsi
  mov REGISTER(10)(%r11), %rbp
  mov REGISTER(11)(%r11), %rbx
  mov REGISTER(12)(%r11), %rdx
  mov REGISTER(13)(%r11), %rax
  mov REGISTER(16)(%r11), %rcx
  mov REGISTER(15)(%r11), %rsp
symbol stanch_leave_handler_jump
  jmp *%rcx
  .cfi_endproc
  .size stanch_leave_handler, . - stanch_leave_handler

// long stanch_traceable_syscall(long number, long a, long b, long c, long d, long e, long f)
//
// Keeps the number in rbx while the call is in the kernel.
  .type stanch_traceable_syscall, @function
symbol stanch_traceable_syscall
  .cfi_startproc
  push %rbx
  .cfi_adjust_cfa_offset 8
  .cfi_rel_offset rbx, 0
  mov %rdi, %rbx
  mov %rdi, %rax
  mov %rsi, %rdi
  mov %rdx, %rsi
  mov %rcx, %rdx
  mov %r8, %r10
  mov %r9, %r8
  mov 16(%rsp), %r9
  syscall
symbol stanch_traceable_syscall_return
  pop %rbx
  .cfi_adjust_cfa_offset -8
  .cfi_restore rbx
  ret
  .cfi_endproc
  .size stanch_traceable_syscall, . - stanch_traceable_syscall

  .section .note.GNU-stack, "", @progbits
