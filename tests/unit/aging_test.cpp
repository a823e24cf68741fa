// The plain logic of aging, and the lineage against the real kernel.
#include <doctest/doctest.h>
#include <sys/wait.h>

#include <csignal>
#include <deque>
#include <random>

#include "base/options.h"
#include "policies/aging/budget.h"
#include "policies/aging/fingerprint.h"
#include "policies/heap/history.h"
#include "runtime/report/timeline.h"
#include "uffd/spill/lineage.h"

namespace stanch::test {
namespace {

TEST_CASE("budget: a hot site costs about one percent, and a stale one is not held back by it") {
  constexpr Duration kCostIfHot = 600us;
  FaultBudget budget;
  std::array<History, 2> sites;  // The first is hot.
  std::array<int, 2> watched{};
  Duration spent{};
  constexpr int kTicks = 3000;
  for (int tick = 1; tick <= kTicks; ++tick) {
    budget.advance(20ms * tick);
    std::vector<std::pair<size_t, Duration>> watches;
    for (size_t offer = 0; offer < 20; ++offer) {
      const double heat = sites[offer % 2].heat();
      if (budget.admits(heat)) watches.emplace_back(offer % 2, budget.set_aside(kCostIfHot, heat));
    }
    for (const auto& [site, set_aside] : watches) {
      budget.earn(set_aside);
      sites[site].note_verdict(site == 0);
      ++watched[site];
      if (site == 0) budget.spend(kCostIfHot), spent += kCostIfHot;
    }
  }
  CHECK(spent > 20ms * kTicks / 200);
  CHECK(spent < 20ms * kTicks * 11 / 1000);
  CHECK(watched[1] == 10 * kTicks);
}

TEST_CASE("history: one return is free, more are not, and time forgives") {
  read_options(options, nullptr, nullptr);
  History history;
  Time time = 1h;
  const auto spill_and_return = [&](size_t returned) {
    history.note_spill(10'000);
    history.note_return(returned, history.strikes(), time += 1s);
  };
  spill_and_return(100);
  CHECK(history.strikes() == 0);
  spill_and_return(10'000);
  history.note_return(10'000, 0, time);
  CHECK((history.strikes() == 1 && history.resumes_at() <= time));
  spill_and_return(10'000);
  CHECK(history.resumes_at() > time + 10 * options.stale);
  history.forgive(time + 24h);
  CHECK(history.strikes() == 1);
}

TEST_CASE("fingerprint: changes with any byte, and when words trade places") {
  std::mt19937_64 random(1);
  std::array<uint64_t, kPageSize / 8> page{};
  const auto hash = [&] { return fingerprint(reinterpret_cast<const std::byte*>(page.data())); };
  std::ranges::generate(page, std::ref(random));
  for (int round = 0; round < 5000; ++round) {
    const uint32_t before = hash();
    const size_t word = random() % (page.size() - 8);
    round % 2 == 0 ? void(page[word] ^= uint64_t{1} << random() % 64) : std::swap(page[word], page[word + 8]);
    REQUIRE(hash() != before);
  }
}

TEST_CASE("lineage: a generation is shared exactly while a child forked in or after it lives") {
  std::mt19937_64 random(2);
  Lineage lineage;
  std::deque<std::pair<pid_t, Lineage::Generation>> children;
  for (int round = 0; round < 100 || !children.empty(); ++round) {
    if (round < 100 && children.size() < 6 && random() % 2 == 0) {
      const auto child = static_cast<pid_t>(sys::raw(SYS_fork));
      if (child == 0) _exit(pause());
      children.emplace_back(child, lineage.current());
    } else if (!children.empty()) {
      const auto child = children.begin() + static_cast<long>(random() % children.size());
      kill(child->first, SIGKILL);
      waitpid(child->first, nullptr, 0);
      children.erase(child);
    }
    CHECK(lineage.oldest_unshared() == (children.empty() ? 1 : children.back().second + 1));
  }
}

TEST_CASE("timeline: it spans the whole life evenly, in fixed memory") {
  Timeline timeline;
  std::mt19937 random(1);
  Duration uptime{};
  for (int tick = 0; tick < 100'000; ++tick) timeline.note({uptime += 1ms * (1 + random() % 100)});
  const std::span points = timeline.points();
  REQUIRE(points.size() >= 128);
  CHECK(points.front().uptime <= 100ms);
  const Duration widest = 4 * uptime / points.size();
  CHECK(uptime - points.back().uptime < widest);
  for (size_t index = 1; index < points.size(); ++index)
    CHECK(points[index].uptime - points[index - 1].uptime < widest);
}

}  // namespace
}  // namespace stanch::test
