// The entry points that allocate. A site starts from the caller's rsp and rbp, which C++ cannot read reliably, so each
// passes them on as a StackFrame after its own arguments. malloc and operator new also do the router's screen() here.
#include "cpu/macros.inc"

.macro begin name
  .globl \name
  .type \name, @function
  .p2align 6
\name:
  .cfi_startproc
#ifndef NDEBUG
  // A call from under one of our locks would deadlock if it took the slow path.
  mov stanch_held_locks@gottpoff(%rip), %rax
  cmpl $0, %fs:(%rax)
  jne stanch_fail_under_lock
#endif
.endm

.macro with_caller target, sp, bp
  mov %rsp, \sp
  mov %rbp, \bp
  jmp \target
.endm

.macro forward name, target, arguments
  begin \name
  .if \arguments == 1
  with_caller \target, %rsi, %rdx
  .elseif \arguments == 2
  with_caller \target, %rdx, %rcx
  .else
  with_caller \target, %rcx, %r8
  .endif
  end \name
.endm

// Jumps to `sampled`, or leaves the zero flag set if no promoted site starts at the caller, and the sign flag if
// the caller is special.
.macro screen sampled
  mov stanch_countdown@gottpoff(%rip), %rax
  sub %rdi, %fs:(%rax)
  jb \sampled
  movzwl (%rsp), %eax
  lea stanch_route_filter(%rip), %rdx
  cmpb $0, (%rdx, %rax)
.endm

  .hidden stanch_route_filter, stanch_countdown, stanch_operators_are_ours, jemalloc_malloc
  .hidden stanch_heap_range, jemalloc_free
  .text

begin malloc
  screen 1f
  je jemalloc_malloc
  js 2f
  with_caller stanch_malloc_filtered, %rsi, %rdx
2:
  with_caller stanch_malloc_special, %rsi, %rdx
1:
  with_caller stanch_malloc_sampled, %rsi, %rdx
end malloc

// The router's is_screened(), in the four instructions that no compiler settles for.
begin free
  mov %rdi, %rax
  sub stanch_heap_range(%rip), %rax
  cmp stanch_heap_range+8(%rip), %rax
  jae jemalloc_free
  jmp stanch_free_screened
end free

// `family` is as in policies/tracked/slab.h.
.macro operator_new name, replaced, family
  begin \name
  cmpb $0, stanch_operators_are_ours(%rip)
  je \replaced
  screen 1f
  jne 2f
  push %rdi
  .cfi_adjust_cfa_offset 8
  call jemalloc_malloc
  pop %rdi
  .cfi_adjust_cfa_offset -8
  test %rax, %rax
  jz stanch_new_replaced
  ret
1:
  mov $\family, %ecx
  with_caller stanch_new_sampled, %rsi, %rdx
2:
  js 3f
  with_caller stanch_new_filtered, %rsi, %rdx
3:
  mov $\family, %ecx
  with_caller stanch_new_special, %rsi, %rdx
  end \name
.endm

operator_new _Znwm, stanch_new_replaced, 1
operator_new _Znam, stanch_new_array_replaced, 2

#include "cpu/entry_points.inc"

  .section .note.GNU-stack, "", @progbits
