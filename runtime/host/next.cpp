#include "runtime/host/next.h"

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
