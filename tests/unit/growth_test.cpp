// Telling that a process grows, and what is sampled while it does.
#include <doctest/doctest.h>

#include <cmath>

#include "base/process_growth.h"
#include "base/trend.h"
#include "runtime/sites/bare_calls.h"
#include "runtime/sites/sampler.h"

namespace stanch::test {
namespace {

TEST_CASE("process growth: a climb ends a period after its last new high") {
  process_growth::Climb climb;
  for (int second = 1; second <= 10; ++second) climb.note((50 + second) * kMiB, 1s * second, 30s);
  CHECK(climb.steps() == 9);
  climb.note(60 * kMiB, 41s, 30s);
  CHECK(climb.steps() == 0);
}

TEST_CASE("sampler: at any rate, and however a site is thinned, samples stand for what was allocated") {
  static Time clock;
  static Thinning thinning;
  thinning.set(1, false, 0);
  thinning.set(2, true, 256 * kKiB);
  std::array<uint64_t, 3> counts_when_steady{};
  for (const unsigned steps : {0U, 9U}) {
    Sampler sampler;
    Random random{steps};
    std::array<double, 3> allocated{};
    std::array<double, 3> estimated{};
    std::array<uint64_t, 3> counts{};
    for (uint64_t countdown = 0, turn = 0; turn < 3'000'000; ++turn, clock += 20us) {
      const size_t site = random.below(3);
      const size_t size = 16 + random.below(600);
      allocated[site] += static_cast<double>(size);
      if (!__builtin_sub_overflow(countdown, size, &countdown)) continue;
      const uint64_t weight = thinning.weigh(site, sampler.draw(size, 30s, steps, [] { return clock; }), random);
      countdown = sampler.countdown();
      estimated[site] += static_cast<double>(weight);
      counts[site] += weight != 0 ? 1 : 0;
    }
    for (size_t site = 0; site < 3; ++site) CHECK(estimated[site] == doctest::Approx(allocated[site]).epsilon(0.12));
    if (steps == 0) counts_when_steady = counts;
    CHECK((steps == 0 || (counts[0] > 8 * counts_when_steady[0] && counts[1] < 2 * counts_when_steady[1])));
  }
}

TEST_CASE("trend: a burst is forgotten within twice the longest window") {
  Trend trend;
  for (int second = 1; second <= 1000; ++second) trend.note(std::min(second, 870), 1s * second, 60s);
  CHECK(trend.per_hour(870, 1000s) == 0);
}

TEST_CASE("bare calls: madvise is found in either encoding, and a futex is not") {
  const auto holds = [](std::initializer_list<uint8_t> code) {
    return holds_bare_memory_call(std::as_bytes(std::span(code)));
  };
#ifdef __aarch64__
  CHECK(holds({0x28, 0x1d, 0x80, 0xd2, 1, 0, 0, 0xd4}));
  CHECK(holds({0x28, 0x1d, 0x80, 0x52, 0xe0, 0x03, 0x13, 0xaa, 1, 0, 0, 0xd4}));
  CHECK(!holds({0x48, 0x0c, 0x80, 0xd2, 1, 0, 0, 0xd4, 0x28, 0x1d, 0x80, 0xd2}));
#else
  CHECK(holds({0xb8, 28, 0, 0, 0, 0x0f, 0x05}));
  CHECK(holds({0x48, 0xc7, 0xc0, 28, 0, 0, 0, 0x48, 0x89, 0xdf, 0x0f, 0x05}));
  CHECK(!holds({0xb8, 202, 0, 0, 0, 0x0f, 0x05, 0xb8, 28, 0, 0, 0}));
#endif
}

}  // namespace
}  // namespace stanch::test
