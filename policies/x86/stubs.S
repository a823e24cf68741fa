// Loads a signal frame's registers, jumps to a stub, and stores them again when the stub jumps back.
// stanch_run_stub(registers, stub, vectors, features): see stubs.cpp.

// The arithmetic flags and the direction flag.
#define PROGRAM_FLAGS 0xcd5
#define SAVED_RSP 120
#define SAVED_FLAGS 136

// In the order of mcontext_t.
.macro each_register operation
  .set place, 0
  .irp register, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx
  \operation \register
  .set place, place + 8
  .endr
.endm

.macro load register
  mov place(%rsp), %\register
.endm

.macro store register
  mov %\register, place(%rsp)
.endm

.macro transfer_vectors with_features, without
  mov vectors(%rip), %rcx
  jrcxz 2f
  mov features(%rip), %eax
  xor %edx, %edx
  test %eax, %eax
  jz 1f
  \with_features (%rcx)
  jmp 2f
1:
  \without (%rcx)
2:
.endm

  .lcomm registers, 8
  .lcomm stub, 8
  .lcomm vectors, 8
  .lcomm features, 8
  .lcomm our_rsp, 8
  .lcomm their_rsp, 8

  .text
  .globl stanch_run_stub, stanch_stub_return
  .hidden stanch_run_stub, stanch_stub_return
  .type stanch_run_stub, @function
stanch_run_stub:
  .irp register, rbx, rbp, r12, r13, r14, r15
  push %\register
  .endr
  stmxcsr -16(%rsp)
  mov %rsp, our_rsp(%rip)
  mov %rdi, registers(%rip)
  mov %rsi, stub(%rip)
  mov %rdx, vectors(%rip)
  mov %rcx, features(%rip)
  transfer_vectors xrstor64, fxrstor64
  mov SAVED_FLAGS(%rdi), %rax
  and $PROGRAM_FLAGS, %eax
  or $0x200, %eax
  push %rax
  popf
  mov %rdi, %rsp
  each_register load
  mov SAVED_RSP(%rsp), %rsp
  jmp *stub(%rip)

stanch_stub_return:
  mov %rsp, their_rsp(%rip)
  mov registers(%rip), %rsp
  each_register store
  mov %rsp, %rdi
  mov our_rsp(%rip), %rsp
  pushf
  pop %rax
  and $PROGRAM_FLAGS, %eax
  andq $~PROGRAM_FLAGS, SAVED_FLAGS(%rdi)
  or %rax, SAVED_FLAGS(%rdi)
  mov their_rsp(%rip), %rax
  mov %rax, SAVED_RSP(%rdi)
  cld
  transfer_vectors xsave64, fxsave64
  jrcxz 3f
  ldmxcsr -16(%rsp)
3:
  .irp register, r15, r14, r13, r12, rbp, rbx
  pop %\register
  .endr
  ret
  .size stanch_run_stub, . - stanch_run_stub

  .section .note.GNU-stack, "", @progbits
