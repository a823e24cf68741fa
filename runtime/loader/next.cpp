#include "runtime/loader/next.h"

#include <algorithm>
#include <atomic>
#include <span>
#include <type_traits>

namespace stanch {
namespace {

constinit Next table{};
constinit std::atomic<bool> filled{false};

// Threads that race here write the same values.
[[gnu::noinline]] void fill() {
#define X(name) table.name = reinterpret_cast<decltype(table.name)>(dlsym(RTLD_NEXT, #name));
  STANCH_WRAPPED(X)
#undef X
  const auto find = [](auto& function, const char* name, const char* version) {
    function = reinterpret_cast<std::remove_reference_t<decltype(function)>>(dlvsym(RTLD_NEXT, name, version));
  };
  find(table.old_posix_spawn, "posix_spawn", "GLIBC_2.2.5");
  find(table.old_posix_spawnp, "posix_spawnp", "GLIBC_2.2.5");
  find(table.old_quick_exit, "quick_exit", "GLIBC_2.10");
  find(table.old_pthread_cond_init, "pthread_cond_init", "GLIBC_2.2.5");
  find(table.old_timer_create, "timer_create", "GLIBC_2.2.5");
  find(table.old_lio_listio, "lio_listio", "GLIBC_2.2.5");
  // Before glibc 2.36, dlsym finds the oldest version.
  const auto correct = [&](auto& function, auto old, const char* name, const char* version) {
    if (function == old) find(function, name, version);
  };
  correct(table.posix_spawn, table.old_posix_spawn, "posix_spawn", "GLIBC_2.15");
  correct(table.posix_spawnp, table.old_posix_spawnp, "posix_spawnp", "GLIBC_2.15");
  correct(table.quick_exit, table.old_quick_exit, "quick_exit", "GLIBC_2.24");
  correct(table.pthread_cond_init, table.old_pthread_cond_init, "pthread_cond_init", "GLIBC_2.3.2");
  correct(table.timer_create, table.old_timer_create, "timer_create", "GLIBC_2.34");
  correct(table.lio_listio, table.old_lio_listio, "lio_listio", "GLIBC_2.34");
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
