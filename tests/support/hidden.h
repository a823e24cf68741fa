// Keeping an object's only pointer where a careless scan would not look.
#pragma once

#include <atomic>
#include <cstdint>
#include <ctime>

#include "tests/support/processor.h"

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
    hold_complement(&nap, bits_, is_vector, &holders, &done);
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
