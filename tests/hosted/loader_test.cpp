// Start-up, the loader, other allocators, and stacks that are hard to walk.
#include <dlfcn.h>
#include <link.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <atomic>
#include <csignal>
#include <cstring>

#include "tests/support/hosted.h"

extern "C" {
void __deregister_frame(void*);
void __register_frame(void*);

// Calls malloc with rbp and the unwind table at odds: the table says that rbp holds the frame, and it holds `junk`.
void* allocate_with_junk_in_rbp(size_t size, uintptr_t junk);
}
asm(R"(
  .pushsection .text
allocate_with_junk_in_rbp:
  .cfi_startproc
  push %rbp
  .cfi_def_cfa rbp, 16
  .cfi_offset rbp, -16
  mov %rsi, %rbp
  call malloc@PLT
  pop %rbp
  ret
  .cfi_endproc
  .popsection
)");

namespace stanch::test {
namespace {

struct Plugin {
  explicit Plugin(const char* name, int flags = 0) : library(dlopen(name, RTLD_NOW | flags)) {
    EXPECT(library != nullptr);
    allocate = reinterpret_cast<decltype(allocate)>(dlsym(library, "plugin_allocate"));
    release = reinterpret_cast<decltype(release)>(dlsym(library, "plugin_free"));
  }
  Plugin(const Plugin&) = delete;
  Plugin& operator=(const Plugin&) = delete;
  ~Plugin() { EXPECT(dlclose(library) == 0); }

  void* library;
  void* (*allocate)(size_t) = nullptr;
  void (*release)(void*) = nullptr;
};

void expect_to_spill(const Shape& shape) {
  const Leak leak(shape);
  leak.await_spill();
  EXPECT(leak.is_intact());
}

void check_succeeds(const Settings& settings, const std::string& program) {
  const Outcome outcome = run_command(settings, built(program));
  CHECK_MESSAGE(outcome.succeeded(), program, ": ", outcome.status, outcome.errors);
}

TEST_CASE("start-up: under a second preload that allocates early and inside mmap and dl_iterate_phdr") {
  const std::string ours = built("libstanch.so");
  const std::string nosy = built("tests/libnosy_preload.so");
  for (const std::string& order : {ours + ' ' + nosy, nosy + ' ' + ours}) {
    check_succeeds(spilled().settings + Settings{"LD_PRELOAD=" + order}, "tests/leaker");
  }
}

TEST_CASE("loader: dlopen still follows the caller's RPATH") {
  at_every_stage([](Leak&, const Stage&) { const Plugin found_only_through_rpath("libsmall_frame.so"); });
}

TEST_CASE("loader: libraries come and go at the same addresses while threads allocate") {
  at_every_stage([](Leak&, const Stage&) {
    std::atomic<bool> done = false;
    std::jthread allocating([&] {
      while (!done) Leak({.bytes = kMiB}).free_all();
    });
    const uint64_t promotions = counter("promotions");
    std::vector<Leak> leaks;
    for (int round = 0; round < 6; ++round) {
      const Plugin plugin(round % 2 == 0 ? "libhuge_frame.so" : "libsmall_frame.so");
      std::thread([&] { leaks.emplace_back(Shape{.bytes = 6 * kMiB, .allocate = plugin.allocate}); }).join();
    }
    done = true;
    EXPECT(counter("promotions") >= promotions + 4);
    for (const Leak& leak : leaks) EXPECT(leak.is_intact());
  });
}

TEST_CASE("allocators: a plugin loaded with RTLD_DEEPBIND trades pointers with the host") {
  at_every_stage([](Leak& leak, const Stage&) {
    const Plugin plugin("libsmall_frame.so", RTLD_DEEPBIND);
    for (size_t index = 0; index < leak.count(); index += 100) {
      plugin.release(leak.release(index));
      free(plugin.allocate(index));
    }
  });
}

TEST_CASE("allocators: a program's own malloc or operator new is honoured") {
  check_succeeds({}, "tests/own_malloc");
  check_succeeds({}, "tests/own_new");
}

TEST_CASE("unwinding: a program's own unwinder is never called") {
  check_succeeds(spilled().settings, "tests/own_unwinder");
}

TEST_CASE("unwinding: inside dl_iterate_phdr and libgcc's frame registration") {
  with_and_without_uffd([] {
    dl_iterate_phdr([](dl_phdr_info*, size_t, void*) { return expect_to_spill({}), 1; }, nullptr);

    // A table with one common entry and no functions. libgcc allocates to register it, and again in the next throw.
    alignas(8) static std::array<uint8_t, 24> table{12, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0x78, 16};
    const uint64_t promotions = counter("promotions");
    for (int round = 0; round < 100'000; ++round) __register_frame(table.data());
    EXPECT(counter("promotions") > promotions);
    for (int round = 10; round < 100'000; ++round) __deregister_frame(table.data());
    try {
      throw 1;
    } catch (int) {
    }
  });
}

TEST_CASE("unwinding: on a coroutine's stack that ends at a guard page, and on a signal stack") {
  with_and_without_uffd([] {
    constexpr size_t kStack = 128 * kKiB;
    auto* stack = static_cast<char*>(mmap(nullptr, kStack + kPageSize, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    EXPECT(mprotect(stack, kStack, PROT_READ | PROT_WRITE) == 0);
    ucontext_t back{};
    ucontext_t coroutine{};
    getcontext(&coroutine);
    coroutine.uc_stack = {stack, 0, kStack};
    coroutine.uc_link = &back;
    makecontext(
        &coroutine, [] { expect_to_spill({}); }, 0);
    EXPECT(swapcontext(&back, &coroutine) == 0);

    struct sigaction action {};
    action.sa_handler = [](int) { expect_to_spill({}); };
    action.sa_flags = SA_ONSTACK;
    EXPECT(sigaltstack(&coroutine.uc_stack, nullptr) == 0 && sigaction(SIGUSR1, &action, nullptr) == 0 &&
           raise(SIGUSR1) == 0);
  });
}

TEST_CASE("unwinding: from JIT code") {
  with_and_without_uffd([] {
    // sub $8, %rsp; call *%rsi; add $8, %rsp; ret
    constexpr std::array<uint8_t, 11> kCode{0x48, 0x83, 0xec, 0x08, 0xff, 0xd6, 0x48, 0x83, 0xc4, 0x08, 0xc3};
    void* page = mmap(nullptr, kPageSize, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    auto* call = reinterpret_cast<void* (*)(size_t, void* (*)(size_t))>(std::memcpy(page, kCode.data(), kCode.size()));
    expect_to_spill({.allocate = [&](size_t size) { return call(size, malloc); }});
  });
}

TEST_CASE("unwinding: with junk in rbp") {
  with_and_without_uffd([] {
    uintptr_t junk = 0;
    const auto here = address_of(__builtin_frame_address(0));
    expect_to_spill({.allocate = [&](size_t size) {
      // Small numbers, wild ones, and addresses on and just past the stack.
      const std::array<uintptr_t, 3> kinds{++junk, junk * 0x9e3779b97f4a7c15, here + junk % 100'000 * 8};
      return allocate_with_junk_in_rbp(size, kinds[junk % kinds.size()]);
    }});
  });
}

}  // namespace
}  // namespace stanch::test
