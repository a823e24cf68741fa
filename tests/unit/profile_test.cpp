#include <doctest/doctest.h>

#include <string>

#include "base/files.h"
#include "base/profile/verdict.h"
#include "base/random.h"
#include "tests/support/profile_properties.h"

namespace stanch::profile {
namespace {

std::string random_profile(Random& random) {
  Profile profile;
  for (const char* path : {"/bin/a #1", "/lib/b.so", "/opt/b.so", "/lib/\xff%41\n"})
    profile.add_module(Text<20>(Hex{random.next()}).view(), path, static_cast<Role>(random.below(3)));
  for (uint64_t sites = random.below(6); sites != 0; --sites) {
    BoundedVector<ReturnAddress, kMostFrames> stack;
    for (uint64_t depth = 1 + random.below(9); depth != 0; --depth)
      stack.push_back({random.below(1 << 20), random.below(4)});
    Site& site = *profile.add_site(stack);
    site.pinned = static_cast<Policy>(random.below(4));
    site.capacity = 1 + random.below(100);
    site.comments = profile.keep(random.below(2) != 0 ? "# a note\n" : "");
    for (uint64_t runs = random.below(10); runs != 0; --runs) {
      const uint64_t count = 1 + random.below(10'000);
      site.add_run(
          {random.next(), count, 8 * count, count, count / 2, 1 + random.below(count), count / 3, count / 4, 5});
    }
  }
  return test::printed(profile);
}

Verdict verdict_of(std::initializer_list<TrainingRun> runs, CyclicRule rule = CyclicRule::kLost) {
  Site site;
  site.largest = 64;
  for (const TrainingRun& run : runs) site.add_run(run);
  return judge(site, rule);
}

TrainingRun lost_run(uint64_t count, uint64_t bound) { return {0, count, 0, count, count - bound, bound, bound, 0, 3}; }

}  // namespace

TEST_CASE("profile: what is printed parses to the same") {
  Random random{1};
  for (int round = 0; round < 200; ++round) {
    const std::string text = random_profile(random);
    Profile profile;
    REQUIRE(std::string(parse(text, profile).text.view()) == "");
    REQUIRE(test::printed(profile) == text);
    REQUIRE(profile[profile.modules[3].path].ends_with("\xff%41\n"));
  }
}

TEST_CASE("profile: any mutation is refused with its line, or read soundly") {
  Random random{2};
  int refused = 0;
  constexpr int kRounds = 3000;
  for (int round = 0; round < kRounds; ++round) {
    std::string text = random_profile(random);
    for (uint64_t changes = 1 + random.below(2); changes != 0 && !text.empty(); --changes) {
      const size_t at = random.below(text.size());
      const std::array<std::string, 5> insertions{"", std::string(1, static_cast<char>(random.next())),
                                                  "99999999999999999999", "\n",
                                                  text.substr(random.below(text.size()), 60)};
      text.replace(at, random.below(3) * random.below(8), insertions[random.below(insertions.size())]);
    }
    const test::Reading reading = test::read_any_bytes(text);
    REQUIRE_MESSAGE(reading != test::Reading::kUnsound, text);
    refused += reading == test::Reading::kRefused ? 1 : 0;
  }
  CHECK(refused > kRounds / 2);
  CHECK(refused < kRounds);
}

TEST_CASE("profile: a file that is cut anywhere is refused") {
  Random random{3};
  const std::string text = random_profile(random);
  for (size_t size = 1; size + 1 < text.size(); ++size)
    REQUIRE(test::read_any_bytes(text.substr(0, size)) == test::Reading::kRefused);
}

TEST_CASE("profile: folding runs never lowers the greatest bound") {
  Random random{4};
  Site site;
  uint64_t greatest = 0;
  for (int round = 0; round < 500; ++round) {
    TrainingRun run = lost_run(1000 + random.below(100'000), 1 + random.below(1000));
    run.id = random.below(20);
    greatest = std::max(greatest, run.bound);
    site.add_run(run);
    REQUIRE(site.runs.size() <= Site::kMostRuns);
    REQUIRE(judge(site, CyclicRule::kLost).bound == greatest);
  }
}

TEST_CASE("verdict: each piece of evidence is needed for a cyclic site") {
  const Verdict cyclic = verdict_of({lost_run(1000, 3), lost_run(2000, 3)});
  CHECK(cyclic.policy == Policy::kCyclic);
  CHECK(cyclic.capacity >= 4 * 3);
  CHECK(verdict_of({lost_run(1000, 3), lost_run(1400, 3)}).finding == Finding::kOneSize);
  CHECK(verdict_of({lost_run(1000, 30), lost_run(2000, 60)}).finding == Finding::kUnbounded);
  CHECK(verdict_of({lost_run(100, 90), lost_run(200, 90)}).finding == Finding::kTooShort);

  const auto with = [](uint64_t TrainingRun::*field, uint64_t share, CyclicRule rule = CyclicRule::kLost) {
    TrainingRun small = lost_run(1000, 3);
    TrainingRun large = lost_run(2000, 3);
    for (TrainingRun* run : {&small, &large}) {
      run->*field = run->allocations * share;
      run->held = std::max(run->held, run->blind);
      if (run->held == run->allocations) run->lost = run->live / 3;
    }
    return verdict_of({small, large}, rule);
  };
  CHECK(with(&TrainingRun::quiet, 0).finding == Finding::kUnsampled);
  CHECK(with(&TrainingRun::live, 0).policy == Policy::kAuto);
  CHECK(with(&TrainingRun::live, 0, CyclicRule::kBounded).policy == Policy::kCyclic);
  CHECK(with(&TrainingRun::held, 1).policy == Policy::kAgeSegregated);
  CHECK(with(&TrainingRun::held, 1, CyclicRule::kReachable).policy == Policy::kCyclic);
  CHECK(with(&TrainingRun::blind, 1, CyclicRule::kBounded).policy == Policy::kAgeSegregated);
}

}  // namespace stanch::profile
