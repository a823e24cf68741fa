#include "runtime/unwind/last_stack.h"

#include <alloca.h>
#include <doctest/doctest.h>

#include <random>

namespace stanch {
namespace {

/// Wanders up and down a stack of frames with and without frame pointers, and compares the last stack with a plain
/// walk.
class Wanderer {
 public:
  // NOLINTBEGIN(misc-no-recursion)
  [[gnu::noinline]] void wander(size_t depth) {
    compare();
    for (int child = 0; child < 2 && depth < 30 && compared_ < 20'000 && random_() % 5 < 3; ++child) {
      if (random_() % 3 == 0) {
        with_alloca(depth);
      } else {
        wander(depth + 1);
      }
    }
  }

  [[gnu::noinline]] void with_alloca(size_t depth) {
    const void* gap = alloca(16 + random_() % 4 * 32);
    wander(depth + 1);
    asm volatile("" : : "r"(gap) : "memory");
  }
  // NOLINTEND(misc-no-recursion)

  [[nodiscard]] size_t compared() const { return compared_; }
  [[nodiscard]] size_t cut_short() const { return cut_short_; }

 private:
  static constexpr size_t kDeepest = 32;

  [[gnu::noinline]] void compare() {
    const StackFrame frame = StackFrame::calling(__builtin_frame_address(0));
    last_.follow(walker_, frame);
    std::array<Step, kDeepest> room;
    const std::span<Step> steps = walker_.walk(frame, room);
    StackHash hash;
    bool is_same = steps.size() == last_.size();
    for (size_t depth = 0; is_same && depth < steps.size(); ++depth) {
      hash.add_outer(steps[depth].return_address);
      is_same = steps[depth].return_address == last_.return_address(depth);
    }
    REQUIRE((is_same && hash.value() == last_.hash()));
    ++compared_;
    cut_short_ += steps.size() == kDeepest ? 1U : 0U;
  }

  std::mt19937 random_{1};
  Walker walker_;
  LastStack<kDeepest> last_;
  size_t compared_ = 0;
  size_t cut_short_ = 0;
};

TEST_CASE("last stack: it finds the frames that a walk finds") {
  Wanderer wanderer;
  while (wanderer.compared() < 20'000) wanderer.wander(0);
  CHECK(wanderer.cut_short() > 100);
  CHECK(wanderer.cut_short() < 19'000);
}

}  // namespace
}  // namespace stanch
