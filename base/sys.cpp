#include "base/sys.h"

#include <array>
#include <atomic>

namespace stanch::sys {
namespace {

constinit std::array<std::atomic<bool>, 512> forbidden{};

}  // namespace

void forbid(long number) { forbidden[number].store(true, std::memory_order_relaxed); }

bool is_forbidden(long number) { return forbidden[number].load(std::memory_order_relaxed); }

int refusal(long number, const Arguments& arguments) {
  if (is_forbidden(number)) return EPERM;
  return injected_error != nullptr ? injected_error(number, arguments) : 0;
}

}  // namespace stanch::sys
