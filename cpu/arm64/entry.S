// The entry points that allocate, as in cpu/x86_64/entry.S. A StackFrame is too large for registers here, so each builds
// one on the stack and passes its address.
#include "cpu/macros.inc"

.macro begin name
  .globl \name
  .type \name, %function
  .p2align 6
\name:
  .cfi_startproc
#ifndef NDEBUG
  // A call from under one of our locks would deadlock if it took the slow path.
  thread_offset stanch_held_locks
  ldr w11, [x10, x9]
  cbz w11, 9f
  b stanch_fail_under_lock
9:
#endif
.endm

// Leaves the thread pointer in x10, and the variable's offset in x9.
.macro thread_offset variable
  adrp x9, :gottprel:\variable
  ldr x9, [x9, #:gottprel_lo12:\variable]
  mrs x10, tpidr_el0
.endm

.macro enter size
  stp x29, x30, [sp, #-\size]!
  .cfi_def_cfa_offset \size
  .cfi_offset x29, -\size
  .cfi_offset x30, 8 - \size
.endm

.macro leave size
  ldp x29, x30, [sp], #\size
  .cfi_def_cfa_offset 0
  .cfi_restore x29
  .cfi_restore x30
.endm

.macro with_caller target, register
  enter 48
  add x9, sp, #40
  stp x9, x29, [sp, #16]
  and x9, x30, #0xffffffffffff
  str x9, [sp, #32]
  mov x29, sp
  add \register, sp, #16
  bl \target
  leave 48
  ret
.endm

.macro forward name, target, arguments
  begin \name
  with_caller \target, x\arguments
  end \name
.endm

// Jumps to `sampled`, or leaves the caller's entry of the filter in w9.
.macro screen sampled
  thread_offset stanch_countdown
  ldr x11, [x10, x9]
  subs x11, x11, x0
  str x11, [x10, x9]
  b.lo \sampled
  adrp x9, stanch_route_filter
  add x9, x9, :lo12:stanch_route_filter
  and x10, x30, #0xffff
  ldrb w9, [x9, x10]
.endm

  .hidden stanch_route_filter, stanch_countdown, stanch_operators_are_ours, jemalloc_malloc
  .hidden stanch_heap_range, jemalloc_free
  .text

begin malloc
  screen 1f
  cbnz w9, 2f
  b jemalloc_malloc
2:
  tbnz w9, #7, 3f
  with_caller stanch_malloc_filtered, x1
3:
  dmb ishld  // The mode was set up before the filter said so.
  with_caller stanch_malloc_special, x1
1:
  with_caller stanch_malloc_sampled, x1
end malloc

begin free
  adrp x9, stanch_heap_range
  add x9, x9, :lo12:stanch_heap_range
  ldp x10, x11, [x9]
  sub x10, x0, x10
  cmp x10, x11
  b.lo 1f
  b jemalloc_free
1:
  b stanch_free_screened
end free

// `family` is as in policies/tracked/slab.h.
.macro operator_new name, replaced, family
  begin \name
  adrp x9, stanch_operators_are_ours
  ldrb w9, [x9, #:lo12:stanch_operators_are_ours]
  cbnz w9, 4f
  b \replaced
4:
  mov x2, #\family
  screen 1f
  cbnz w9, 2f
  enter 32
  mov x29, sp
  str x0, [sp, #16]
  bl jemalloc_malloc
  ldr x1, [sp, #16]
  leave 32
  cbz x0, 5f
  ret
5:
  mov x0, x1
  b stanch_new_replaced
1:
  with_caller stanch_new_sampled, x1
2:
  tbnz w9, #7, 3f
  with_caller stanch_new_filtered, x1
3:
  dmb ishld
  with_caller stanch_new_special, x1
  end \name
.endm

operator_new _Znwm, stanch_new_replaced, 1
operator_new _Znam, stanch_new_array_replaced, 2

#include "cpu/entry_points.inc"

  .section .note.GNU-stack, "", %progbits
