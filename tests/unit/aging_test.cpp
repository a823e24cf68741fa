// The plain logic of aging, and the lineage against the real kernel.
#include <doctest/doctest.h>
#include <sys/wait.h>

#include <csignal>
#include <deque>
#include <random>

#include "base/options.h"
#include "policies/aging/fingerprint.h"
#include "runtime/report/timeline.h"
#include "tests/support/processor.h"
#include "uffd/spill/lineage.h"

namespace stanch::test {
namespace {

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

TEST_CASE("lineage: a generation has an heir exactly while a child that was forked in it lives") {
  std::mt19937_64 random(2);
  Lineage lineage;
  std::deque<std::pair<pid_t, Lineage::Generation>> children;
  for (int round = 0; round < 100 || !children.empty(); ++round) {
    if (round < 100 && children.size() < 6 && random() % 2 == 0) {
      const auto child = static_cast<pid_t>(sys::raw(kForkCall, SIGCHLD, 0, 0, 0, 0));
      if (child == 0) _exit(pause());
      children.emplace_back(child, lineage.current());
    } else if (!children.empty()) {
      const auto child = children.begin() + static_cast<long>(random() % children.size());
      kill(child->first, SIGKILL);
      waitpid(child->first, nullptr, 0);
      children.erase(child);
    }
    const Lineage::Heirs heirs = lineage.find_heirs();
    for (Lineage::Generation each = 1; each < lineage.current(); ++each)
      CHECK(heirs.may_hold(each, each) ==
            std::ranges::any_of(children, [&](auto child) { return child.second == each; }));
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
