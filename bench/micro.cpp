// micro CASE: times one pattern of allocation, and prints its best nanoseconds for each allocation and free, a
// checksum of what it read back, and for a relay, when it did how many.
#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <map>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "tests/support/counters.h"

namespace {

constexpr size_t kOperations = 1 << 20;
constexpr int kRounds = 60;
constexpr size_t kWindow = 64;  ///< Objects alive at once.

using Object = uint64_t*;
std::atomic<uint64_t> checksum{0};

size_t mixed_size(size_t index) { return 16 + index * 40 % 496; }

/// Replaces the objects of a small window in turn, and reads each before it goes.
template <class Allocate, class Release>
[[gnu::noinline]] void churn(Allocate allocate, Release release, size_t operations = kOperations) {
  std::array<Object, kWindow> window{};
  for (Object& object : window) *(object = static_cast<Object>(malloc(8))) = 0;
  uint64_t sum = 0;
  for (size_t index = 0; index < operations; ++index) {
    Object& object = window[index % kWindow];
    sum += *object;
    release(object, index);
    *(object = static_cast<Object>(allocate(index))) = index;
  }
  for (Object object : window) free(object);
  checksum += sum;
}

void plain_free(void* object, size_t /*index*/) { free(object); }

void malloc_free() {
  churn([](size_t index) { return malloc(mixed_size(index % kWindow)); }, [](void* at, size_t) { free(at); });
}

[[gnu::noinline]] void* xmalloc(size_t size) {
  void* object = malloc(size);
  if (object == nullptr) abort();
  return object;
}

/// One site, which keeps the objects that it makes while `leaking`.
template <void* (*Wrapper)(size_t)>
[[gnu::noinline]] void promoted_site(bool leaking) {
  churn([](size_t) { return Wrapper(64); },
        [leaking](void* object, size_t index) {
          if (!leaking || index % 2 == 0) free(object);
        });
}

/// Promotes the site in its first round, from the same stack as the later ones.
template <void* (*Wrapper)(size_t)>
void from_promoted_site() {
  static bool first = true;
  promoted_site<Wrapper>(std::exchange(first, false));
  if (mallctl != nullptr && stanch::test::find_counter("samples").value_or(0) != 0 &&
      stanch::test::find_counter("promotions").value_or(0) == 0)
    abort();
}

template <void* (*Wrapper)(size_t)>
void beside_promoted_site() {
  [[maybe_unused]] static const bool promoted = (from_promoted_site<Wrapper>(), true);
  churn([](size_t) { return Wrapper(64); }, [](void* at, size_t) { free(at); });
}

[[gnu::always_inline]] inline void* plain_new(size_t size) { return operator new(size); }

/// One site of one size, for a profile to make cyclic.
void from_one_site() {
  churn([](size_t) { return malloc(64); }, plain_free);
}

void two_threads() {
  const std::jthread other(malloc_free);
  malloc_free();
}

void many_threads() {
  constexpr size_t kThreads = 64;
  std::array<std::jthread, kThreads> threads;
  // Each does eight times its share, so that starting it hardly counts.
  for (std::jthread& thread : threads)
    thread = std::jthread([] {
      churn([](size_t index) { return malloc(mixed_size(index % kWindow)); }, plain_free, 8 * kOperations / kThreads);
    });
}

void producer_and_consumer() {
  constexpr size_t kBatch = 1024;
  static std::array<std::array<Object, kBatch>, 8> batches;
  std::atomic<size_t> produced{0};
  std::atomic<size_t> consumed{0};
  const std::jthread consumer([&] {
    for (; consumed < kOperations / kBatch; ++consumed) {
      while (consumed == produced) std::this_thread::yield();
      uint64_t sum = 0;
      for (Object object : batches[consumed % batches.size()]) sum += *object, free(object);
      checksum += sum;
    }
  });
  for (; produced < kOperations / kBatch; ++produced) {
    while (produced - consumed == batches.size()) std::this_thread::yield();
    for (Object& object : batches[produced % batches.size()]) *(object = static_cast<Object>(malloc(64))) = produced;
  }
}

const std::map<std::string, void (*)()> kCases{
    {"malloc-free", malloc_free},
    {"one-site", from_one_site},
    {"two-threads", two_threads},
    {"64-threads-x8", many_threads},
    {"producer-consumer", producer_and_consumer},
    {"calloc", [] { churn([](size_t index) { return calloc(1, mixed_size(index % kWindow)); }, plain_free); }},
    {"realloc",
     [] { churn([](size_t index) { return realloc(malloc(16), 32 + mixed_size(index % kWindow)); }, plain_free); }},
    {"new-delete",
     [] {
       churn([](size_t index) { return operator new(mixed_size(index % kWindow)); },
             [](void* object, size_t index) {
               operator delete(object, index < kWindow ? 8 : mixed_size(index % kWindow));
             });
     }},
    {"beside-promoted-xmalloc", beside_promoted_site<xmalloc>},
    {"beside-promoted-new", beside_promoted_site<plain_new>},
    {"from-promoted-xmalloc", from_promoted_site<xmalloc>},
    {"from-promoted-new", from_promoted_site<plain_new>},
};

}  // namespace

int main(int argc, char** argv) {
  const auto chosen = argc == 2 ? kCases.find(argv[1]) : kCases.end();
  if (chosen == kCases.end()) {
    for (const auto& [name, run] : kCases) std::puts(name.c_str());
    return argc == 1 ? 0 : 2;
  }
  std::chrono::duration<double, std::nano> best = std::chrono::hours(1);
  std::chrono::duration<double> warmed_up{};
  for (int round = 0; round <= kRounds; ++round) {
    const auto began = std::chrono::steady_clock::now();
    if (round == 1) warmed_up = began.time_since_epoch();
    chosen->second();
    best = std::min<decltype(best)>(best, std::chrono::steady_clock::now() - began);
  }
  const std::chrono::duration<double> ended = std::chrono::steady_clock::now().time_since_epoch();
  std::printf(R"({"ns": %.3f, "digest": "%lx", "laps": %lu, "operations": %zu, "began": %.6f, "ended": %.6f})"
              "\n",
              best.count() / kOperations, checksum.load(), stanch::test::find_counter("laps").value_or(0),
              kRounds * kOperations, warmed_up.count(), ended.count());
}
