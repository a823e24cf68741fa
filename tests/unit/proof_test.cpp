#include <doctest/doctest.h>

#include <set>
#include <vector>

#include "base/profile/pooling.h"
#include "base/profile/verdict.h"
#include "base/random.h"
#include "policies/proof/outline.h"
#include "policies/proof/pace.h"
#include "policies/proof/pointers.h"

namespace stanch::proof {
namespace {

TEST_CASE("proof: the search for pointers finds what a look at each byte does") {
  Random random{1};
  size_t found_in_all = 0;
  for (int round = 0; round < 3000; ++round) {
    const PageRange targets{pointer_at(2 * kTiB + random.below(16 * kTiB)),
                            1 + random.below(uint64_t{1} << random.below(42))};
    std::vector<std::byte> bytes(random.below(100));
    for (std::byte& byte : bytes) byte = static_cast<std::byte>(random.next());
    for (int planted = 0; planted < 3 && bytes.size() >= kPointerBytes; ++planted) {
      const uint64_t word = (address_of(targets.begin) + random.below(targets.size + 1)) | random.next() << 47;
      std::memcpy(&bytes[random.below(bytes.size() - kPointerBytes + 1)], &word, kPointerBytes);
    }
    std::set<uintptr_t> expected;
    for (size_t offset = 0; offset + kPointerBytes <= bytes.size(); ++offset) {
      uint64_t word = 0;
      std::memcpy(&word, &bytes[offset], kPointerBytes);
      if (word %= uint64_t{1} << 47; word - address_of(targets.begin) <= targets.size) expected.insert(word);
    }
    std::set<uintptr_t> found;
    for_each_pointer(bytes.data(), bytes.size(), targets, [&](uintptr_t address) { found.insert(address); });
    REQUIRE(found == expected);
    found_in_all += found.size();
  }
  CHECK(found_in_all > 3000);
}

TEST_CASE("proof: an outline takes in every address that it has accepted") {
  Random random{2};
  for (int round = 0; round < 200; ++round) {
    Outline outline;
    std::vector<uintptr_t> accepted;
    for (uintptr_t next = kTiB; accepted.size() < 300 && outline.add(next);
         next = kTiB + random.below(kPageSize << round % 12))
      accepted.push_back(next);
    for (const uintptr_t address : accepted)
      REQUIRE(std::ranges::any_of(
          outline.targets, [&](Outline::Stretch each) { return each.first <= address && address <= each.last; }));
  }
}

struct Paced {
  int scans = 0;
  uint64_t largest = 0;
};

/// Ten minutes of a leak.
Paced pace_of(uint64_t bytes_each_ms, Duration cost, bool is_lost) {
  Pace pace(0s);
  Paced paced;
  uint64_t grown = 0;
  for (Time time = 0s; time < 600s; time += 1ms) {
    grown += bytes_each_ms;
    if (!pace.is_due({.grown_bytes = grown, .held_bytes = grown, .period = 30s}, time)) continue;
    pace.note_scan(time, time + cost, cost, is_lost);
    paced = {paced.scans + 1, std::max(paced.largest, std::exchange(grown, 0))};
  }
  return paced;
}

TEST_CASE("proof: scans keep to their share of the time, and grow rare where they find nothing") {
  for (const Duration cost : {2ms, 20ms}) {
    const Paced paced = pace_of(50 * kKiB, cost, true);
    CHECK(paced.scans * cost <= 600s / Pace::kShare + 200ms);
    CHECK(paced.largest <= 50 * kKiB * (cost / 1ms) * Pace::kShare + 5 * kMiB);
    CHECK(pace_of(50 * kKiB, cost, false).scans < 20);
  }
  CHECK(pace_of(kMiB, 20ms, true).largest <= 161 * kMiB);
}

TEST_CASE("proof: the stacks of one leak are pooled, and a live one that begins likewise stays apart") {
  using namespace profile;
  Profile profile;
  const auto add = [&](std::vector<uint64_t> offsets, uint64_t allocations, bool is_lost) {
    std::vector<ReturnAddress> stack(offsets.size());
    std::ranges::transform(offsets, stack.begin(), [](uint64_t offset) { return ReturnAddress{offset, 0}; });
    Site& site = *profile.add_site(stack);
    for (const uint64_t run : {1, 2})
      site.add_run({run, allocations * run, 0, allocations * run, is_lost ? allocations * run : 0, 1, 0, 0, 1});
  };
  for (uint64_t caller = 0; caller < 100; ++caller) add({1, 2, 3, 4, 5, 100 + caller}, 3, true);
  add({1, 2, 3, 4, 5, 6}, 3, false);
  add({1, 9}, 5000, false);
  add({1, 8, 7}, 5000, true);
  pool_stacks(profile);

  REQUIRE(profile.sites.size() == 4);
  const Site& pooled = profile.sites[0];
  CHECK((pooled.stacks == 100 && pooled.depth == 5 && profile.find_site(profile.stack_of(pooled)) == &pooled));
  CHECK(judge(pooled, CyclicRule::kLost).policy == Policy::kCyclic);
  CHECK(judge(pooled, CyclicRule::kBounded).needs_proof);
  CHECK(judge(profile.sites[1], CyclicRule::kLost).policy == Policy::kAuto);
}

}  // namespace
}  // namespace stanch::proof
