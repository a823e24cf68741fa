// Forecasts and verdicts, on a fake clock.
#include <doctest/doctest.h>

#include <cmath>
#include <numeric>
#include <random>

#include "base/kernel/board.h"
#include "policies/health/judge.h"

namespace stanch::test {
namespace {

using Cause = Verdict::Cause;
using Evidence = Forecast::Evidence;
using State = Verdict::State;

/// Calls `look(second, forecast, bytes)` after each reading of a process that holds `mebibytes(second)`.
template <class Size, class Look>
void follow(int seconds, Size mebibytes, Look look) {
  Forecast forecast;
  for (int second = 1; second <= seconds; ++second) {
    const auto bytes = static_cast<uint64_t>(mebibytes(second) * kMiB);
    forecast.note(bytes, 1h + 1s * second, 30s);
    look(second, forecast.growth(), bytes);
  }
}

/// The last second at which a process is said to have grown for long, or 0.
template <class Size>
int last_called_a_leak(Size mebibytes) {
  int last = 0;
  follow(20'000, mebibytes, [&](int second, auto growth, uint64_t) {
    last = growth && growth->evidence == Evidence::kLong ? second : last;
  });
  return last;
}

/// The second at which a process whose growth is out of reach first needs a restart under 1000 MiB, or 0.
template <class Size>
int first_restart(Size mebibytes) {
  int first = 0;
  follow(20'000, mebibytes, [&](int second, auto growth, uint64_t bytes) {
    health::Facts facts;
    facts.growth = facts.ram_growth = growth;
    facts.ram_bytes = bytes;
    facts.cause = Cause::kV8;
    facts.limit = 1000 * kMiB;
    facts.headroom = facts.limit - std::min(facts.limit, bytes);
    facts.disk_room = kGiB;
    if (first == 0 && health::judge(facts).needs_restart) first = second;
  });
  return first;
}

TEST_CASE("forecast: five minutes in, a steady leak's rate is within a quarter, also under a collector") {
  std::mt19937 random(1);
  for (int trial = 0; trial < 200; ++trial) {
    const double rate = std::uniform_real_distribution(0.1, 4.0)(random);
    const int cycle = 1 + static_cast<int>(random() % 15);
    const auto size = [&](int second) { return 100 + rate * second + 20.0 * (second % cycle) / cycle; };
    follow(1200, size, [&](int second, auto growth, uint64_t) {
      if (second >= 300) REQUIRE((growth && std::abs(growth->bytes_per_second / kMiB / rate - 1) < 0.25));
    });
  }
}

TEST_CASE("forecast: a worker that gets an uneven share of the requests stays a leak once it is one") {
  std::mt19937 random(2);
  double size = 20;
  int lapses = 0;
  const auto grow = [&](int) { return size += random() % 8 == 0 ? 2 : 0; };
  follow(3000, grow, [&](int second, auto growth, uint64_t) { lapses += second > 400 && !growth ? 1 : 0; });
  CHECK(lapses == 0);
}

TEST_CASE("forecast: a slow leak is found, and neither a collector, a burst nor a warm-up stays one") {
  CHECK(last_called_a_leak([](int second) { return 50 + second / 200.0; }) == 20'000);
  CHECK(last_called_a_leak([](int second) { return 50.0 + second % 200; }) == 0);
  CHECK(last_called_a_leak([](int second) { return second < 500 ? 50.0 : 800.0; }) == 0);
  CHECK(last_called_a_leak([](int second) { return 1000 - 950 * std::exp(-second / 150.0); }) == 0);
  CHECK(last_called_a_leak([](int second) { return 50.0 + std::min(second, 400); }) < 500);
}

TEST_CASE("verdict: a restart comes before the limit, and never for a program that levels off or passes") {
  for (const double rate : {0.06, 1.0, 20.0}) {
    const int restart = first_restart([&](int second) { return 100 + rate * second; });
    CHECK((100 + rate * restart > 900 && 100 + rate * restart < 965));
  }
  CHECK(first_restart([](int second) { return std::min(5.0 * second, 900.0); }) == 0);
  CHECK(first_restart([](int second) { return 950 + std::min(second % 600, 30) / 3.0; }) == 0);
  CHECK(first_restart([](int second) { return second % 600 > 590 ? 980.0 : 500.0; }) == 0);
}

TEST_CASE("verdict: a held leak's time is the disk's and then the headroom's, and other processes shorten it") {
  health::Facts facts;
  facts.growth = {1.0 * kMiB, Evidence::kLong, 0};
  facts.held_bytes = facts.disk_room = kGiB;
  facts.cause = Cause::kInUse;
  facts.disk_trouble = Cause::kDiskLimit;
  facts.seconds_of_disk = 1024;
  facts.limit = kGiB;
  facts.headroom = 800 * kMiB;
  CHECK((health::judge(facts).state == State::kHolding && health::judge(facts).seconds_to_limit == 1824));

  facts.disk_room = 0;
  facts.seconds_of_disk.reset();
  facts.others_growth = facts.others_ram_growth = 3.0 * kMiB;
  const Verdict verdict = health::judge(facts);
  CHECK((verdict.state == State::kNotHolding && verdict.cause == Cause::kDiskLimit && verdict.seconds_to_limit == 200));
  CHECK(verdict.text().view().starts_with(
      "not holding a leak of 3.5 GiB an hour: the disk limit is reached. It will reach its memory limit in 3 min."));
}

TEST_CASE("verdict: a restart comes earlier where some process has much to read back as it ends") {
  health::Facts facts;
  facts.growth = facts.ram_growth = {1.0 * kMiB, Evidence::kLong, 0};
  facts.limit = 192 * kMiB;
  facts.headroom = 24 * kMiB;
  CHECK_FALSE(health::judge(facts).needs_restart);
  facts.others_most_held = 64 * kMiB;
  CHECK(health::judge(facts).needs_restart);
  facts.others_most_held = kTiB;
  facts.headroom = 50 * kMiB;
  CHECK_FALSE(health::judge(facts).needs_restart);
}

TEST_CASE("verdict: thrashing needs a restart only once it has lasted") {
  health::Facts facts;
  facts.period = 30s;
  facts.thrashed_for = 10s;
  CHECK((health::judge(facts).state == State::kThrashing && !health::judge(facts).needs_restart));
  facts.thrashed_for = 2min;
  CHECK(health::judge(facts).needs_restart);
}

TEST_CASE("board: each sees the others' figures, topic by topic, until they are withdrawn") {
  std::string directory = "/var/tmp/board-XXXXXX";
  REQUIRE(mkdtemp(directory.data()) != nullptr);
  std::array<Board, 20> boards;
  std::array<std::array<uint64_t, 20>, 7> figures{};
  std::mt19937 random(1);
  for (Board& board : boards) board.open(directory.c_str());
  for (int step = 0; step < 500; ++step) {
    const size_t topic = random() % figures.size();
    const size_t poster = 1 + random() % (boards.size() - 1);
    figures[topic][poster] = random() % 3 == 0 ? 0 : random() % Board::kLargest;
    REQUIRE(boards[poster].post(static_cast<Board::Topic>(topic), figures[topic][poster]) == 0);
    const Board::Summary seen = boards[0].read(static_cast<Board::Topic>(topic));
    REQUIRE(seen.sum == std::accumulate(figures[topic].begin(), figures[topic].end(), uint64_t{0}));
    REQUIRE(seen.largest == std::ranges::max(figures[topic]));
  }
  rmdir(directory.c_str());
}

}  // namespace
}  // namespace stanch::test
