#include "runtime/loader/next.h"

#include <algorithm>
#include <atomic>
#include <span>
#include <tuple>

#include "base/libc.h"
#include "base/sys.h"
#include "runtime/loader/loaded_objects.h"

namespace stanch {
namespace {

constinit Next table{};
constinit std::atomic<bool> filled{false};

struct Name {
  const char* function;
  const char* version = nullptr;
};

// In the order of the table. Before glibc 2.36, dlsym finds the oldest version of a function, so some name theirs.
constexpr auto kNames = [] {
  auto names = std::to_array<Name>({
#define X(name) {#name},
      STANCH_WRAPPED(X)
#undef X
          {"posix_spawn", STANCH_FIRST_GLIBC},
      {"posix_spawnp", STANCH_FIRST_GLIBC},
      {"quick_exit", STANCH_HAS_OLD_INTERFACES ? "GLIBC_2.10" : STANCH_FIRST_GLIBC},
      {"pthread_cond_init", STANCH_FIRST_GLIBC},
      {"timer_create", STANCH_FIRST_GLIBC},
      {"lio_listio", STANCH_FIRST_GLIBC}});
  const auto set = [&](size_t offset, const char* version) { names[offset / sizeof(void*)].version = version; };
  set(offsetof(Next, quick_exit), "GLIBC_2.24");
  if (!STANCH_HAS_OLD_INTERFACES) return names;
  set(offsetof(Next, posix_spawn), "GLIBC_2.15");
  set(offsetof(Next, posix_spawnp), "GLIBC_2.15");
  set(offsetof(Next, pthread_cond_init), "GLIBC_2.3.2");
  set(offsetof(Next, timer_create), "GLIBC_2.3.3");
  set(offsetof(Next, lio_listio), "GLIBC_2.4");
  return names;
}();
static_assert(kNames.size() * sizeof(void*) == sizeof(Next));

std::span<void*> entries() { return {reinterpret_cast<void**>(&table), kNames.size()}; }

/// Before glibc 2.34, some functions are in libraries that may be loaded later, such as librt, and a few are missing.
[[gnu::noinline]] long call_late(size_t index, const sys::Arguments& arguments) {
  using Function = long (*)(long, long, long, long, long, long);
  const auto function = reinterpret_cast<Function>(find_in_another(kNames[index].function, kNames[index].version));
  return function != nullptr ? std::apply(function, arguments) : (errno = ENOSYS, -1);
}

constexpr auto kLateCalls = []<size_t... Index>(std::index_sequence<Index...>) {
  return std::array{+[](long a, long b, long c, long d, long e, long f) {
    return call_late(Index, {a, b, c, d, e, f});
  }...};
}
(std::make_index_sequence<kNames.size()>());

// Threads that race here write the same values.
[[gnu::noinline]] void fill() {
  bool has_missed = false;
  const auto noted = [&](void* found) { return has_missed = has_missed || found == nullptr, found; };
  for (size_t index = 0; index < kNames.size(); ++index) {
    // Another preload's definition has no version, which only dlsym finds.
    const auto [name, version] = kNames[index];
    const bool is_old_form = index >= offsetof(Next, old_posix_spawn) / sizeof(void*);
    const bool needs_version = version != nullptr && (is_old_form || !is_defined_between_us_and_libc(name));
    void* found = noted(needs_version ? dlvsym(RTLD_NEXT, name, version) : dlsym(RTLD_NEXT, name));
    entries()[index] = found != nullptr ? found : reinterpret_cast<void*>(kLateCalls[index]);
  }
  const auto* flag = static_cast<const char*>(noted(dlsym(RTLD_DEFAULT, "__libc_single_threaded")));
  libc::single_threaded = flag != nullptr ? flag : &libc::has_started_no_thread;
  if (void* finder = noted(dlsym(RTLD_DEFAULT, "_dl_find_object")))
    libc::object_finder = reinterpret_cast<int (*)(void*, dl_find_object*)>(finder);
  if (has_missed) dlerror();  // Or the host would be told of our failures.
  filled.store(true, std::memory_order_release);
}

}  // namespace

const Next& next() {
  if (!filled.load(std::memory_order_acquire)) [[unlikely]] {
    fill();
  }
  return table;
}

void redirect_next(uintptr_t from, uintptr_t to) {
  next();
  std::ranges::replace(std::span(reinterpret_cast<uintptr_t*>(&table), sizeof table / sizeof(uintptr_t)), from, to);
}

}  // namespace stanch
