// Assembler macros that are the same on every processor.

.macro end name
  .cfi_endproc
  .size \name, . - \name
.endm

.macro alias name, target
  .globl \name
  .type \name, %function
  .set \name, \target
.endm

// The kernel's struct rseq_cs for the code between the labels .Lbegin and .Lend, which it leaves for .Labort.
.macro describe_sequence
  .section .data.rel.ro, "aw"
  .balign 32
  .globl stanch_sequence
  .hidden stanch_sequence
stanch_sequence:
  .long 0, 0
  .quad .Lbegin, .Lend - .Lbegin, .Labort
.endm
