#include "runtime/loader/next.h"

#include <atomic>

namespace stanch {
namespace {

constinit Next table{};
constinit std::atomic<bool> filled{false};

// Threads that race here write the same values.
[[gnu::noinline]] void fill() {
#define X(name) table.name = reinterpret_cast<decltype(table.name)>(dlsym(RTLD_NEXT, #name));
  STANCH_WRAPPED(X)
#undef X
  // Before glibc 2.36, dlsym finds the oldest version, which has another layout.
  if (void* current = dlvsym(RTLD_NEXT, "pthread_cond_init", "GLIBC_2.3.2"))
    table.pthread_cond_init = reinterpret_cast<decltype(table.pthread_cond_init)>(current);
  filled.store(true, std::memory_order_release);
}

}  // namespace

const Next& next() {
  if (!filled.load(std::memory_order_acquire)) [[unlikely]] {
    fill();
  }
  return table;
}

}  // namespace stanch
