#include <doctest/doctest.h>

#include <bitset>
#include <memory>
#include <random>
#include <vector>

#include "uffd/merge/frame_packer.h"

namespace stanch::test {
namespace {

using Granules = std::bitset<kPageSize / PageMask::kGranule>;

Granules granules_of(const PageMask& mask) {
  Granules granules;
  mask.for_each_stretch([&](size_t offset, size_t size) {
    for (size_t at = offset; at < offset + size; at += PageMask::kGranule) granules.set(at / PageMask::kGranule);
  });
  return granules;
}

TEST_CASE("page masks: cover exactly the granules of what was inserted") {
  std::mt19937_64 random(1);
  for (int round = 0; round < 2000; ++round) {
    PageMask mask;
    Granules model;
    for (size_t object = random() % 5; object-- > 0;) {
      const size_t offset = random() % kPageSize;
      const size_t size = 1 + random() % (kPageSize - offset) / (1 + random() % 20);
      mask.insert(offset, size);
      for (size_t at = offset; at < offset + size; ++at) model.set(at / PageMask::kGranule);
    }
    REQUIRE((granules_of(mask) == model && mask.empty() == model.none()));
  }
}

TEST_CASE("packer: strips never collide, also after a trial is undone, and frames end up mostly full") {
  std::mt19937_64 random(2);
  const auto packer = std::make_unique<FramePacker>();
  std::vector<Granules> frames;
  size_t used = 0;
  for (int round = 0; round < 20'000; ++round) {
    std::vector<PageMask> strip(1 + random() % (round % 500 == 0 ? kChunkPages : 6));
    for (int object = 0; object < 4; ++object) strip[random() % strip.size()].insert(random() % 16 * 256, 256);
    const size_t end = packer->end();
    const size_t first = packer->place(strip);
    if (random() % 10 == 0) {
      packer->remove(first, strip);
      packer->rewind(end);
      continue;
    }
    REQUIRE(first + FramePacker::kWindow >= end);
    frames.resize(packer->end());
    for (size_t page = 0; page < strip.size(); ++page) {
      const Granules granules = granules_of(strip[page]);
      REQUIRE((frames[first + page] & granules).none());
      frames[first + page] |= granules;
      used += granules.count();
    }
  }
  CHECK(used > frames.size() * Granules().size() * 7 / 10);
}

}  // namespace
}  // namespace stanch::test
