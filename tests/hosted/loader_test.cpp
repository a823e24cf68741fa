// Start-up, the loader, other allocators, and stacks that are hard to walk.
#include <dlfcn.h>
#include <link.h>
#include <spawn.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <atomic>
#include <csignal>
#include <cstring>
#include <map>
#include <set>

#include "base/elf_image.h"
#include "base/sys.h"
#include "tests/support/hosted.h"
#include "tests/support/processor.h"

extern "C" {
void __deregister_frame(void*);
void __register_frame(void*);
decltype(posix_spawn) old_posix_spawn;
}
asm(".symver old_posix_spawn, posix_spawn@" STANCH_FIRST_GLIBC);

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

TEST_CASE("unloading: a site stays promoted when its library is loaded again, at another address too") {
  passes(spilled().settings, [] {
    std::set<void*> addresses;
    uint64_t promotions = 0;
    for (int load = 0; load < 200; ++load) {
      uintptr_t code = 0;
      {
        const Plugin plugin(built("tests/libsmall_frame.so").c_str());
        code = address_of(*addresses.insert(reinterpret_cast<void*>(plugin.allocate)).first);
        for (int each = 0; each < 100; ++each) std::memset(plugin.allocate(1000), 1, 1000);
      }
      if (load % 2 == 0)
        EXPECT(mmap(pointer_at(round_down(code, kPageSize)), 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) !=
               MAP_FAILED);
      if (load == 100) promotions = counter("promotions");
    }
    EXPECT(addresses.size() > 50 && promotions != 0 && counter("promotions") <= promotions + 1);
    EXPECT(counter("demotions") == 0 && counter("span_bytes") > 10 * kMiB);
  });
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
    EXPECT(counter("promotions") >= promotions + 2);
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

TEST_CASE("loader: a plugin loaded with RTLD_DEEPBIND gets our wrappers too") {
  at_every_stage(
      [](Leak& leak, const Stage&) {
        const Plugin plugin("libsmall_frame.so", RTLD_DEEPBIND);
        std::byte* page = leak.release(leak.count() / 4 * 3);
        EXPECT(reinterpret_cast<int (*)(void*)>(dlsym(plugin.library, "plugin_clear"))(page) == 0);
        EXPECT(std::ranges::count(std::span(page, kPageSize), std::byte{}) == kPageSize);
      },
      {}, whole_pages());
}

TEST_CASE("loader: a wrapper of a function whose versions differ has each of them") {
  passes({}, [] {
    std::optional<ElfImage> libc;
    dl_iterate_phdr(
        [](dl_phdr_info* info, size_t, void* found) {
          if (std::string_view(info->dlpi_name).ends_with("/libc.so.6"))
            static_cast<std::optional<ElfImage>*>(found)->emplace(info->dlpi_addr,
                                                                  std::span(info->dlpi_phdr, info->dlpi_phnum));
          return 0;
        },
        &libc);
    void* ours = dlopen(built("libstanch.so").c_str(), RTLD_NOW | RTLD_NOLOAD);
    std::map<void*, uintptr_t> original_of;
    libc->for_each_symbol([&](const Elf64_Sym& symbol, std::string_view name, std::string_view version) {
      if (ELF64_ST_TYPE(symbol.st_info) != STT_FUNC || version.empty()) return;
      const auto is_wrapper = [&](void* function) {
        return function != nullptr && address_of(function) != libc->bias() + symbol.st_value;
      };
      void* wrapper = dlvsym(ours, name.data(), version.data());
      // dlvsym passes over a wrapper with no version, which the loader would take for any.
      if (!is_wrapper(wrapper)) wrapper = dlsym(ours, name.data());
      Dl_info found;
      if (wrapper == nullptr || dladdr(wrapper, &found) == 0 ||
          !std::string_view(found.dli_fname).ends_with("libstanch.so"))
        return;
      if (!name.starts_with("_") && name != "cfree" && name.find("align") == std::string_view::npos)
        EXPECT(original_of.try_emplace(wrapper, symbol.st_value).first->second == symbol.st_value);
    });
    EXPECT(original_of.size() > 50);
  });
}

TEST_CASE("loader: a program that was linked against an old posix_spawn still runs a script with no #!") {
  passes({}, [] {
    const int script = memfd_create("script", 0);
    EXPECT(write(script, "exit 0\n", 7) == 7);
    std::string path = "/proc/self/fd/" + std::to_string(script);
    const std::array<char*, 2> arguments{path.data(), nullptr};
    pid_t child = 0;
    EXPECT(posix_spawn(&child, path.c_str(), nullptr, nullptr, arguments.data(), environ) == ENOEXEC);
    if (!STANCH_HAS_OLD_INTERFACES) return;
    EXPECT(old_posix_spawn(&child, path.c_str(), nullptr, nullptr, arguments.data(), environ) == 0);
    expect_clean_exit(child);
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
    // From GCC 13 on, it aborts if the same table is registered twice.
    struct alignas(8) Table {
      std::array<uint8_t, 24> bytes{12, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0x78, 16};
    };
    static std::vector<Table> tables(100'000);
    const uint64_t promotions = counter("promotions");
    for (Table& table : tables) __register_frame(&table);
    EXPECT(counter("promotions") > promotions);
    for (size_t index = tables.size(); index-- > 10;) __deregister_frame(&tables[index]);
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
    const std::span code(call_with_no_table, end_of_call_with_no_table);
    void* page = mmap(nullptr, kPageSize, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    auto* call = reinterpret_cast<void* (*)(size_t, void* (*)(size_t))>(std::memcpy(page, code.data(), code.size()));
    __builtin___clear_cache(static_cast<char*>(page), static_cast<char*>(page) + code.size());
    expect_to_spill({.allocate = [&](size_t size) { return call(size, malloc); }});
  });
}

TEST_CASE("unwinding: with junk in the frame pointer") {
  with_and_without_uffd([] {
    uintptr_t junk = 0;
    const auto here = address_of(__builtin_frame_address(0));
    expect_to_spill({.allocate = [&](size_t size) {
      // Small numbers, wild ones, and addresses on and just past the stack.
      const std::array<uintptr_t, 3> kinds{++junk, junk * 0x9e3779b97f4a7c15, here + junk % 100'000 * 8};
      return allocate_with_junk_as_frame_pointer(size, kinds[junk % kinds.size()]);
    }});
  });
}

}  // namespace
}  // namespace stanch::test
