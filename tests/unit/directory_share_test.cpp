#include "uffd/spill/directory_share.h"

#include <doctest/doctest.h>
#include <unistd.h>

#include <numeric>
#include <random>

namespace stanch {
namespace {

TEST_CASE("directory share: random claims never add up to more than the limit, and are refused only near it") {
  std::array<char, 32> directory{"/tmp/stanch-share.XXXXXX"};
  REQUIRE(mkdtemp(directory.data()) != nullptr);
  constexpr uint64_t kLimit = 1000 * kMiB;
  constexpr uint64_t kSlack = 4 * kMiB;
  std::array<DirectoryShare, 12> shares;
  std::array<uint64_t, shares.size()> used{};
  std::mt19937_64 random(1);
  int refusals = 0;
  for (int step = 0; step < 3000; ++step) {
    const size_t index = random() % shares.size();
    const uint64_t wanted = random() % (200 * kMiB);
    const uint64_t others = std::reduce(used.begin(), used.end()) - used[index];
    if (random() % 16 == 0) {
      shares[index] = {};
      used[index] = 0;
    } else if (shares[index].claim(directory.data(), wanted, kLimit)) {
      shares[index].shrink_to(used[index] = wanted);
      REQUIRE(others + wanted <= kLimit);
    } else {
      ++refusals;
      REQUIRE(others + wanted + kSlack * shares.size() > kLimit);
    }
  }
  CHECK(refusals > 100);
  rmdir(directory.data());
}

}  // namespace
}  // namespace stanch
