// What only ARM64 has. tests/programs/errors.py has the dropped writes of x86-64.
#include <sys/mman.h>

#include <cstring>

#include "base/sys.h"
#include "cpu/basics.h"
#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

/// Runs one instruction with its address in `base`, and returns that register.
#define STANCH_FORM(text)                                                                                  \
  +[](std::byte* base) {                                                                                   \
    asm volatile(".arch_extension lse; mov x9, #0x1234; mov x10, #-2; dup v1.8h, w9; dup v2.4s, w10;" text \
                 : [base] "+r"(base)                                                                       \
                 :                                                                                         \
                 : "x9", "x10", "v1", "v2", "memory");                                                     \
    return base;                                                                                           \
  }

const std::array kPlainStores{
    STANCH_FORM("strb w9, [%[base], #5]"),
    STANCH_FORM("strh w9, [%[base], #-3]!"),
    STANCH_FORM("str w10, [%[base]], #-40"),
    STANCH_FORM("stur x10, [%[base], #-1]"),
    STANCH_FORM("str xzr, [%[base], #16]"),
    STANCH_FORM("str x9, [%[base], x10, lsl #3]"),
    STANCH_FORM("str w9, [%[base], w10, sxtw]"),
    STANCH_FORM("str q1, [%[base], #16]!"),
    STANCH_FORM("str s2, [%[base], #4]"),
    STANCH_FORM("stp x9, x10, [%[base], #-16]!"),
    STANCH_FORM("stp w10, w9, [%[base]], #8"),
    STANCH_FORM("stnp q1, q2, [%[base]]"),
    STANCH_FORM("st1 {v1.16b, v2.16b}, [%[base]], #32"),
    STANCH_FORM("st1 {v2.8b}, [%[base]], x9"),
};
const std::array kAlignedStores{
    STANCH_FORM("stlr x9, [%[base]]"),       STANCH_FORM("dc zva, %[base]"),
    STANCH_FORM("swpal x9, x10, [%[base]]"), STANCH_FORM("ldadd w9, w10, [%[base]]"),
    STANCH_FORM("casal x9, x10, [%[base]]"),
};

TEST_CASE("dropped writes: each form of store changes its registers and the valid bytes as the processor does") {
  passes({"RUNTIME_MODE=enforce", "RUNTIME_OBLIVIOUS=all", "RUNTIME_LOG=off"}, [] {
    auto* whole = static_cast<std::byte*>(sys::map_anonymous(2 * kPageSize));
    auto* halved = static_cast<std::byte*>(sys::map_anonymous(2 * kPageSize));
    EXPECT(munmap(halved + kPageSize, kPageSize) == 0);
    for (const auto store : kPlainStores) {
      const uint64_t before = counter("dropped_writes");
      for (size_t at = kPageSize - 40; at < kPageSize + 24; ++at) {
        std::memset(whole, 7, kPageSize);
        std::memset(halved, 7, kPageSize);
        EXPECT(store(whole + at) - whole == store(halved + at) - halved);
        EXPECT(std::memcmp(whole, halved, kPageSize) == 0);
      }
      EXPECT(counter("dropped_writes") > before);
    }
    for (const auto store : kAlignedStores) {
      const uint64_t before = counter("dropped_writes");
      EXPECT(store(halved + kPageSize) == halved + kPageSize && counter("dropped_writes") > before);
    }
  });
}

TEST_CASE("dropped writes: a store to a constant address is a deliberate crash") {
  const Outcome outcome = hosted({"RUNTIME_MODE=enforce"}, [] {
    asm volatile("mov x9, #1; str wzr, [x9]" : : : "x9");
  });
  CHECK((WIFSIGNALED(outcome.status) && WTERMSIG(outcome.status) == SIGSEGV));
}

TEST_CASE("unwinder: the tests' return addresses are signed, and their sites are found all the same") {
  const auto saved_link = []() __attribute__((noinline)) {
    getpid();
    return static_cast<const uintptr_t*>(__builtin_frame_address(0))[1];
  };
  if (!have((getauxval(AT_HWCAP) & HWCAP_PACA) != 0, "a processor that signs pointers")) return;
  passes(spilled().settings, [&] {
    // One signature in a hundred or so is zero, but each depth of the stack has another.
    bool is_signed = false;
    for (int depth = 0; depth < 8; ++depth)
      *static_cast<volatile char*>(alloca(64)) = 0, is_signed |= saved_link() >= cpu::kEndOfUserSpace;
    EXPECT(is_signed);
    Leak().await_spill();
  });
}

}  // namespace
}  // namespace stanch::test
