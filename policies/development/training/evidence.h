// What training knows about one site, and how it decides which of the site's objects to watch. Plain logic.
#pragma once

#include <bit>

#include "base/profile/profile.h"

namespace stanch {

struct Series;

struct Evidence {
  profile::TrainingRun run{.bound = 1};
  uint64_t largest = 0;
  uint32_t raises = 0;   ///< Of the bound.
  uint32_t paid = 0;     ///< Pages, armings and faults that its samples have cost.
  uint32_t untried = 0;  ///< Samples that have yet to reach the bound.
  bool is_news = true;   ///< It has changed since this process was forked.
  Series* series = nullptr;

  void note_touch(uint64_t age) {
    is_news = true;
    if (age <= run.bound) return;
    run.bound = age;
    run.quiet = 0;
    ++raises;
  }

  void note_held(uint64_t age, bool watched) {
    run.held = std::max(run.held, age);
    if (!watched) run.blind = std::max(run.blind, age);
  }

  [[nodiscard]] bool keeps_some() const { return run.live >= 8; }
  /// A site that keeps this many has every object watched, not only samples.
  [[nodiscard]] bool keeps_many() const { return keeps_some() && run.live * 4 >= run.allocations; }
  [[nodiscard]] bool looks_unbounded() const { return raises > 8 && run.bound * 4 > run.allocations; }

  /// Whether the next object should have pages of its own. Sites that have cost little go on after busy ones must stop.
  [[nodiscard]] bool wants_sample(unsigned percent_used) const {
    constexpr uint32_t kConfirming = 3;
    const bool is_unsettled = run.quiet + untried < kConfirming;
    const auto bits = static_cast<uint32_t>(std::bit_width(run.bound));
    if (is_unsettled && keeps_some() && paid < 32 + 8 * bits * bits) return true;
    const uint64_t fair_share = 8 + (uint64_t{2} << std::bit_width(run.allocations) / 2);
    return paid < fair_share && percent_used < (is_unsettled && run.allocations >= 2 ? 100 : paid < 16 ? 70 : 50);
  }
};

}  // namespace stanch
