// Keeping an object's only pointer where a careless scan would not look.
#pragma once

#include <sys/syscall.h>

#include <atomic>
#include <cstdint>
#include <ctime>

namespace stanch::test {

/// An address that no scan can see.
class Hidden {
 public:
  Hidden() = default;
  explicit Hidden(const void* pointer) : bits_(~reinterpret_cast<uintptr_t>(pointer)) {}
  [[nodiscard]] uintptr_t address() const { return ~bits_; }
  [[nodiscard]] std::byte* get() const { return reinterpret_cast<std::byte*>(address()); }

  /// Sleeps until `done`, with the address in one general register, or one vector register, and nowhere else.
  void hold_in_register(bool is_vector, std::atomic<int>& holders, const std::atomic<bool>& done) const {
    const timespec nap{0, 1'000'000};
    asm volatile(
        "mov %[bits], %%r12; not %%r12; test %[vector], %[vector]; jz 1f; movq %%r12, %%xmm9; xor %%r12d, %%r12d;"
        "1: lock incl (%[holders]);"
        "2: mov %[call], %%eax; syscall; cmpb $0, (%[done]); je 2b; xor %%r12d, %%r12d; pxor %%xmm9, %%xmm9"
        :
        : [bits] "r"(bits_), [vector] "r"(is_vector), [holders] "r"(&holders), [done] "r"(&done),
          [call] "i"(SYS_nanosleep), "D"(&nap), "S"(0)
        : "rax", "rcx", "r11", "r12", "xmm9", "memory");
  }

 private:
  volatile uintptr_t bits_ = ~uintptr_t{0};
};

/// Overwrites what dead frames have left on this thread's stack.
[[gnu::noinline]] inline void scrub_stack() {
  auto* words = static_cast<volatile uintptr_t*>(__builtin_alloca(64 << 10));
  for (size_t index = 0; index < (64 << 10) / sizeof(uintptr_t); ++index) words[index] = 0;
}

}  // namespace stanch::test
