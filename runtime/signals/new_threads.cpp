#include "runtime/signals/new_threads.h"

#include <array>
#include <atomic>
#include <utility>

#include "runtime/loader/next.h"
#include "runtime/signals/actions.h"

namespace stanch::signals {
namespace {

// Each body has a prologue to itself. A record for each thread would hide its argument from a leak scan.
constexpr size_t kBodies = 64;
constinit std::array<std::atomic<ThreadBody>, kBodies> bodies{};

template <size_t Index>
void* prologue(void* argument) {
  believe_blocked(SIGSEGV);
  return bodies[Index].load(std::memory_order_relaxed)(argument);
}

constexpr auto kPrologues = []<size_t... Index>(std::index_sequence<Index...>) {
  return std::array<ThreadBody, kBodies>{prologue<Index>...};
}
(std::make_index_sequence<kBodies>());

}  // namespace

ThreadBody passing_on_mask(ThreadBody body, const pthread_attr_t* attributes) {
  sigset_t own;
  if (!is_believed_blocked(SIGSEGV) ||
      (attributes != nullptr && next().pthread_attr_getsigmask_np(attributes, &own) == 0))
    return body;
  for (size_t index = 0; index < kBodies; ++index) {
    if (ThreadBody known = nullptr; bodies[index].compare_exchange_strong(known, body) || known == body)
      return kPrologues[index];
  }
  return body;
}

}  // namespace stanch::signals
