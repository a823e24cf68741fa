// A segment of the spill file against a model of its blocks.
#include "uffd/spill/segment.h"

#include <doctest/doctest.h>
#include <unistd.h>

#include <algorithm>
#include <span>
#include <vector>

#include "base/random.h"

namespace stanch {
namespace {

struct ModelBlock {
  enum class State : uint8_t { kFree, kOccupied, kVacated } state = State::kFree;
  Lineage::Generation generation = 0;  ///< 0 if no child can have it.
  std::byte content{};
  Lineage::Generation vacated = 0;
};

TEST_CASE("segment: a block keeps its bytes until no child can read it, and then reads as zeros") {
  using enum ModelBlock::State;
  constexpr size_t kBlocks = 48;
  Descriptor file = create_spill_file("/var/tmp");
  REQUIRE(file);
  Segment segment(std::move(file), pointer_at(kTiB), DiskTraits::of("/var/tmp"));
  const auto range_of = [&](size_t first, size_t count) {
    return PageRange{segment.region().begin + first * kBlockSize, count * kBlockSize};
  };
  std::vector<ModelBlock> model(kBlocks);
  Random random{1};
  Lineage::Generation generation = 1;
  size_t reclaimed = 0;

  for (int step = 0; step < 1500; ++step, generation += random.below(20) == 0 ? 1 : 0) {
    const size_t count = 1 + random.below(3);
    const size_t first = random.below(kBlocks - count + 1);
    const PageRange range = range_of(first, count);
    const std::span blocks(&model[first], count);
    const auto all_are = [&](ModelBlock::State state) {
      return static_cast<size_t>(std::ranges::count(blocks, state, &ModelBlock::state)) == count;
    };
    REQUIRE(segment.has_room_for(range) == all_are(kFree));

    if (all_are(kFree)) {
      REQUIRE(segment.occupy(range, generation) == 0);
      const std::vector bytes(range.size, static_cast<std::byte>(1 + random.below(255)));
      const auto offset = static_cast<off_t>(segment.offset_of(range.begin));
      REQUIRE(pwrite(segment.descriptor(), bytes.data(), bytes.size(), offset) == std::ssize(bytes));
      std::ranges::fill(blocks, ModelBlock{kOccupied, generation, bytes[0]});
    } else if (all_are(kOccupied)) {
      const bool was_mapped = random.below(4) != 0;
      was_mapped ? segment.vacate(range, generation) : segment.vacate_unused(range);
      for (ModelBlock& block : blocks) block = {kVacated, was_mapped ? block.generation : 0, block.content, generation};
    } else if (random.below(4) == 0) {
      const auto child = static_cast<Lineage::Generation>(1 + random.below(generation));
      Lineage::Heirs heirs;
      heirs.generations.push_back(child);
      segment.reclaim(heirs);
      for (ModelBlock& block : model) {
        if (block.state != kVacated || (block.generation != 0 && block.generation <= child && child <= block.vacated))
          continue;
        block = {};
        ++reclaimed;
      }
    }

    REQUIRE(segment.is_empty() == (std::ranges::count(model, kOccupied, &ModelBlock::state) == 0));
    REQUIRE(segment.has_vacated_blocks() == (std::ranges::count(model, kVacated, &ModelBlock::state) != 0));
    for (size_t index = 0; index < kBlocks; ++index) {
      std::byte found{};  // It stays zero past the end of the file.
      const auto offset = static_cast<off_t>(Segment::kFirstOffset + index * kBlockSize + random.below(kBlockSize));
      REQUIRE(pread(segment.descriptor(), &found, 1, offset) >= 0);
      REQUIRE(found == model[index].content);
    }
  }
  CHECK(reclaimed > 100);
}

}  // namespace
}  // namespace stanch
