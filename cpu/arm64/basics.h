// cpu/x86_64/basics.h says what each name means.
#pragma once

#include <elf.h>
#include <linux/audit.h>
#include <sys/auxv.h>
#include <sys/syscall.h>
#include <ucontext.h>

#include <array>
#include <csignal>
#include <cstddef>
#include <cstdint>

#define STANCH_FIRST_GLIBC "GLIBC_2.17"
#define STANCH_GLIBC_OF_ERROR_TEXTS "GLIBC_2.17"
#define STANCH_HAS_OLD_INTERFACES 0

namespace stanch::cpu {

inline constexpr const char* kName = "ARM64";
inline constexpr uint16_t kElfMachine = EM_AARCH64;
inline constexpr uint32_t kSeccompArchitecture = AUDIT_ARCH_AARCH64;
inline constexpr std::array<uint32_t, 3> kAddressRelocations{R_AARCH64_JUMP_SLOT, R_AARCH64_GLOB_DAT, R_AARCH64_ABS64};
inline constexpr const char* kClockInVdso = "__kernel_clock_gettime";
inline constexpr uint32_t kSequenceSignature = 0xd428bc00;
inline constexpr size_t kRedZone = 0;
inline constexpr uintptr_t kEndOfUserSpace = uintptr_t{1} << 48;
inline constexpr bool kHasWholeEmulator = false;

inline constexpr int kForkCall = -100;
inline constexpr int kOpenCall = -101;
inline constexpr int kDup2Call = -102;
inline constexpr int kEpollWaitCall = -103;
inline constexpr int kPollCall = -104;
inline constexpr int kSelectCall = -105;
inline constexpr int kPauseCall = -106;

/// The kernel returns from a handler through the vDSO.
inline constexpr unsigned long kRestorerFlag = 0;
inline constexpr void (*kSignalRestorer)() = nullptr;

[[gnu::always_inline]] inline long system_call(long number, long a, long b, long c, long d, long e, long f) {
  register long x8 asm("x8") = number;
  register long x0 asm("x0") = a;
  register long x1 asm("x1") = b;
  register long x2 asm("x2") = c;
  register long x3 asm("x3") = d;
  register long x4 asm("x4") = e;
  register long x5 asm("x5") = f;
  asm volatile("svc #0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5) : "memory");
  return x0;
}

inline long clone_running(long flags, void* stack_top, void (*entry)(void*), void* argument, void* cleared,
                          void* thread_pointer) {
  register long x8 asm("x8") = SYS_clone;
  register long x0 asm("x0") = flags;
  register void* x1 asm("x1") = stack_top;
  register void* x2 asm("x2") = nullptr;
  register void* x3 asm("x3") = thread_pointer;
  register void* x4 asm("x4") = cleared;
  register void (*x16)(void*) asm("x16") = entry;
  register void* x6 asm("x6") = argument;
  asm volatile(R"(
    svc #0
    cbnz x0, 1f
    .cfi_remember_state
    .cfi_undefined x30
    mov x29, #0
    mov x0, x6
    blr x16
    mov x0, #0
    mov x8, %[exit]
    svc #0
    .cfi_restore_state
  1:)"
               : "+r"(x0)
               : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x16), "r"(x6), [exit] "i"(SYS_exit)
               : "memory");
  return x0;
}

inline uint64_t ask_valgrind(const std::array<uint64_t, 6>& request) {
  register uint64_t x3 asm("x3") = 0;
  register const uint64_t* x4 asm("x4") = request.data();
  asm volatile("ror x12, x12, #3; ror x12, x12, #13; ror x12, x12, #51; ror x12, x12, #61; orr x10, x10, x10"
               : "+r"(x3)
               : "r"(x4)
               : "cc", "memory");
  return x3;
}

[[gnu::always_inline]] inline uintptr_t stack_pointer() {
  uintptr_t pointer = 0;
  asm volatile("mov %0, sp" : "=r"(pointer));
  return pointer;
}

inline void relax() { asm volatile("yield"); }

inline void open_protection_keys() {
  constexpr unsigned long kHasPermissionOverlays = 1UL << 63;
  if ((getauxval(AT_HWCAP2) & kHasPermissionOverlays) != 0)
    asm volatile("msr S3_3_C10_C2_4, %0; isb" : : "r"(0x7777777777777777UL) : "memory");
}

/// A return address may be signed, in the bits above the address.
constexpr uintptr_t without_signature(uintptr_t address) { return address % kEndOfUserSpace; }

/// The record of a signal frame that has this number, or null.
template <class Record>
Record* find_record(const mcontext_t& context, uint32_t magic) {
  for (const unsigned char* at = context.__reserved;;) {
    const auto* head = reinterpret_cast<const _aarch64_ctx*>(at);
    if (head->magic == magic) return reinterpret_cast<Record*>(const_cast<unsigned char*>(at));
    if (head->size == 0) return nullptr;
    at += head->size;
  }
}

inline uintptr_t instruction_of(const mcontext_t& context) { return context.pc; }
inline uintptr_t stack_pointer_of(const mcontext_t& context) { return context.sp; }
inline uintptr_t result_of(const mcontext_t& context) { return context.regs[0]; }
inline bool has_faulted_on_write(const mcontext_t& context) {
  const esr_context* syndrome = find_record<esr_context>(context, ESR_MAGIC);
  return syndrome != nullptr && (syndrome->esr & 0x40) != 0;
}

inline void return_from_leaf(mcontext_t& context) { context.pc = without_signature(context.regs[30]); }

}  // namespace stanch::cpu
