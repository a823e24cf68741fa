// The primitives that threads share. tests/sanitize also runs these under TSan, which checks their memory ordering.
#include <doctest/doctest.h>

#include <algorithm>
#include <thread>
#include <vector>

#include "base/arena.h"
#include "base/mutex.h"
#include "uffd/gate.h"

namespace stanch {
namespace {

constexpr size_t kRacers = 4;
constexpr size_t kRounds = 20'000;

template <class Body>
void race(Body body) {
  std::array<std::jthread, kRacers> threads;
  for (size_t index = 0; index < kRacers; ++index) threads[index] = std::jthread(body, index);
}

TEST_CASE("threads: a mutex admits one at a time") {
  Mutex mutex{LockRank::kSharing};
  size_t total = 0;
  race([&](size_t /*thread*/) {
    for (size_t round = 0; round < kRounds; ++round) {
      const Lock lock(mutex);
      ++total;
    }
  });
  CHECK(total == kRacers * kRounds);
}

TEST_CASE("threads: the keeper is never inside the gate while it is closed") {
  bool is_inside = false;
  std::atomic<size_t> passes{0};
  std::atomic<size_t> overlaps{0};
  race([&](size_t thread) {
    for (size_t round = 0; round < kRounds || passes < 100; ++round, std::this_thread::yield()) {
      if (thread != 0) {
        gate::close();
        overlaps += is_inside ? 1 : 0;
        gate::open();
      } else if (const gate::Pass pass; pass) {
        is_inside = true;
        ++passes;
        is_inside = false;
      }
    }
  });
  CHECK(overlaps == 0);
}

TEST_CASE("threads: the arena gives no record to two of them") {
  using Record = std::array<size_t, 6>;
  std::atomic<size_t> clashes{0};
  race([&](size_t thread) {
    std::array<Record*, 16> held{};
    for (size_t round = 0; round < kRounds + held.size(); ++round) {
      Record*& record = held[round % held.size()];
      if (record != nullptr) {
        clashes += record->front() != thread || record->back() != thread ? 1 : 0;
        arena::destroy(record);
      }
      record = round < kRounds ? arena::create<Record>() : nullptr;
      if (record != nullptr) record->fill(thread);
    }
  });
  CHECK(clashes == 0);
}

}  // namespace
}  // namespace stanch
