#pragma once

#include <cpuid.h>
#include <elf.h>
#include <linux/audit.h>
#include <sys/syscall.h>
#include <ucontext.h>

#include <array>
#include <cstddef>
#include <cstdint>

/// The first version of glibc's symbols here, and that of the last table of error messages that it exported.
#define STANCH_FIRST_GLIBC "GLIBC_2.2.5"
#define STANCH_GLIBC_OF_ERROR_TEXTS "GLIBC_2.12"
/// Whether glibc keeps older forms of posix_spawn, timer_create and a few others here, for programs linked long ago.
#define STANCH_HAS_OLD_INTERFACES 1

/// In base.S.
extern "C" [[gnu::visibility("hidden")]] void stanch_return_from_signal() asm("__restore_rt");

namespace stanch::cpu {

inline constexpr const char* kName = "x86-64";
inline constexpr uint16_t kElfMachine = EM_X86_64;
inline constexpr uint32_t kSeccompArchitecture = AUDIT_ARCH_X86_64;
/// The relocations that hold nothing but a symbol's address.
inline constexpr std::array<uint32_t, 3> kAddressRelocations{R_X86_64_JUMP_SLOT, R_X86_64_GLOB_DAT, R_X86_64_64};
inline constexpr const char* kClockInVdso = "__vdso_clock_gettime";
/// What precedes the abort handler of a restartable sequence in base.S.
inline constexpr uint32_t kSequenceSignature = 0x53053053;
/// How far below the stack pointer a function may keep data.
inline constexpr size_t kRedZone = 128;
inline constexpr uintptr_t kEndOfUserSpace = uintptr_t{1} << 47;
/// Whether the emulator can run every instruction, as the modes check, why and trace need.
inline constexpr bool kHasWholeEmulator = true;

// System calls that newer processors lack. On those, each constant is a negative number, which matches no call.
inline constexpr int kForkCall = SYS_fork;
inline constexpr int kOpenCall = SYS_open;
inline constexpr int kDup2Call = SYS_dup2;
inline constexpr int kEpollWaitCall = SYS_epoll_wait;
inline constexpr int kPollCall = SYS_poll;
inline constexpr int kSelectCall = SYS_select;
inline constexpr int kPauseCall = SYS_pause;

/// The flag and the function that the kernel's struct sigaction needs for a handler to return.
inline constexpr unsigned long kRestorerFlag = 0x04000000;
inline constexpr void (*kSignalRestorer)() = stanch_return_from_signal;

[[gnu::always_inline]] inline long system_call(long number, long a, long b, long c, long d, long e, long f) {
  register long r10 asm("r10") = d;
  register long r8 asm("r8") = e;
  register long r9 asm("r9") = f;
  asm volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9) : "rcx", "r11", "memory");
  return number;
}

/// The clone system call. The new task runs `entry(argument)` on `stack_top`, and then exits.
inline long clone_running(long flags, void* stack_top, void (*entry)(void*), void* argument, void* cleared,
                          void* thread_pointer) {
  long result = SYS_clone;
  register void* r10 asm("r10") = cleared;
  register void* r8 asm("r8") = thread_pointer;
  register void* r9 asm("r9") = argument;
  asm volatile(R"(
    syscall
    test %%rax, %%rax
    jnz 1f
    .cfi_remember_state
    .cfi_undefined rip
    xor %%ebp, %%ebp
    mov %%r9, %%rdi
    call *%%rbx
    xor %%edi, %%edi
    mov %[exit], %%eax
    syscall
    .cfi_restore_state
  1:)"
               : "+a"(result)
               : "D"(flags), "S"(stack_top), "d"(0), "r"(r10), "r"(r8), "r"(r9), "b"(entry), [exit] "i"(SYS_exit)
               : "rcx", "r11", "memory");
  return result;
}

/// A client request to Valgrind. On a real processor it does nothing, and returns 0.
inline uint64_t ask_valgrind(const std::array<uint64_t, 6>& request) {
  uint64_t answer = 0;
  asm volatile("rol $3, %%rdi; rol $13, %%rdi; rol $61, %%rdi; rol $51, %%rdi; xchg %%rbx, %%rbx"
               : "+d"(answer)
               : "a"(request.data())
               : "cc", "memory");
  return answer;
}

[[gnu::always_inline]] inline uintptr_t stack_pointer() {
  uintptr_t pointer = 0;
  asm volatile("mov %%rsp, %0" : "=r"(pointer));
  return pointer;
}

/// For each turn of a loop that waits for another thread.
inline void relax() { __builtin_ia32_pause(); }

/// Gives this thread the right to memory under every protection key.
inline void open_protection_keys() {
  std::array<unsigned, 4> features{};
  if (__get_cpuid_count(7, 0, features.data(), &features[1], &features[2], &features[3]) != 0 &&
      (features[2] & bit_OSPKE) != 0)
    asm volatile("wrpkru" : : "a"(0), "c"(0), "d"(0) : "memory");
}

// What a signal handler is told of the code that it has interrupted.

inline uintptr_t instruction_of(const mcontext_t& context) { return static_cast<uintptr_t>(context.gregs[REG_RIP]); }
inline uintptr_t stack_pointer_of(const mcontext_t& context) { return static_cast<uintptr_t>(context.gregs[REG_RSP]); }
/// What the function would return.
inline uintptr_t result_of(const mcontext_t& context) { return static_cast<uintptr_t>(context.gregs[REG_RAX]); }
inline bool has_faulted_on_write(const mcontext_t& context) { return (context.gregs[REG_ERR] & 2) != 0; }

/// Returns from a function that has nothing on the stack.
inline void return_from_leaf(mcontext_t& context) {
  context.gregs[REG_RIP] = *reinterpret_cast<const greg_t*>(context.gregs[REG_RSP]);
  context.gregs[REG_RSP] += sizeof(void*);
}

}  // namespace stanch::cpu
