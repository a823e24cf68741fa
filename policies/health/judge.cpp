#include "policies/health/judge.h"

#include <algorithm>

#include "base/pages.h"

namespace stanch::health {
namespace {

using Cause = Verdict::Cause;
using Evidence = Forecast::Evidence;
using State = Verdict::State;

/// A restart waits until less than the limit divided by this is left, so a program that levels off at nine tenths of
/// its limit never has one. What is left is its time to drain.
constexpr uint64_t kLimitPerMargin = 12;
/// A process with pages on the disk takes longer to end, since an interpreter sweeps its heap several times as it
/// exits. It is given one more second for each so many bytes there, in up to a quarter of the limit.
constexpr double kDrainedBytesPerSecond = 2 * kMiB;
/// A slow leak may go on until half of that margin is left, or this much time.
constexpr double kAmpleSeconds = 3600;
/// Growth that has been seen only briefly, or for some time, is not trusted to go on for longer than this.
constexpr std::array kTrustedSeconds{30.0, 300.0, 1e18};
constexpr int kThrashingPeriods = 4;

bool has_disk(const Facts& facts) { return !facts.is_observing && facts.disk_room >= kChunkSize; }

bool is_within_reach(Cause cause) { return cause == Cause::kNoPause || cause == Cause::kInUse; }

/// Whether what grows in RAM will go to the disk after all, once the limit is near.
bool will_overflow(const Facts& facts) {
  return has_disk(facts) && facts.can_overflow && (is_within_reach(facts.cause) || facts.cause == Cause::kScattered);
}

/// A collector's heap meets the limit at the top of its next rise.
uint64_t headroom_at_peak(const Facts& facts) {
  const uint64_t rise =
      facts.ram_growth ? facts.ram_growth->peak - std::min(facts.ram_growth->peak, facts.ram_bytes) : 0;
  return facts.headroom - std::min(facts.headroom, rise);
}

uint64_t margin_for(const Facts& facts) {
  const uint64_t least = facts.limit / kLimitPerMargin;
  if (facts.is_observing || !facts.growth || facts.growth->evidence == Evidence::kBrief) return least;
  const double seconds =
      static_cast<double>(std::max(facts.held_bytes, facts.others_most_held)) / kDrainedBytesPerSecond;
  const double growth = seconds * (facts.growth->bytes_per_second + facts.others_growth);
  return std::min(least + static_cast<uint64_t>(growth), facts.limit / 4);
}

std::optional<double> seconds_to_limit(const Facts& facts) {
  const auto headroom = static_cast<double>(headroom_at_peak(facts));
  const double now = unavoidable_growth(facts) + facts.others_ram_growth;
  const double later = std::max(now, facts.growth->bytes_per_second + facts.others_growth);
  if (facts.limit == 0 || (now == 0 && !facts.seconds_of_disk)) return std::nullopt;
  if (!facts.seconds_of_disk || now * *facts.seconds_of_disk >= headroom) return headroom / std::max(now, 1.0);
  return *facts.seconds_of_disk + (headroom - now * *facts.seconds_of_disk) / later;
}

Cause cause_of(const Facts& facts) {
  if (!is_within_reach(facts.cause) && facts.ram_growth) return facts.cause;
  return facts.is_observing ? Cause::kObserving : has_disk(facts) ? facts.cause : facts.disk_trouble;
}

void judge_growth(const Facts& facts, Verdict& verdict) {
  const Forecast::Growth& growth = *facts.growth;
  const std::optional<double> seconds = seconds_to_limit(facts);
  const bool is_unavoidable = unavoidable_growth(facts) != 0;
  const uint64_t margin = margin_for(facts);
  const uint64_t left = headroom_at_peak(facts) + (is_unavoidable ? 0 : facts.disk_room);
  const double trusted = kTrustedSeconds[static_cast<size_t>(growth.evidence)] * (left < margin / 2 ? 2 : 1);
  verdict.needs_restart = seconds && *seconds < trusted && (is_unavoidable || facts.seconds_of_disk) &&
                          left < (*seconds < kAmpleSeconds ? margin : margin / 2);

  // A program that is warming up grows for a minute too, so that counts only where time is short.
  const bool is_leak =
      growth.evidence == Evidence::kLong || verdict.needs_restart ||
      (growth.evidence == Evidence::kSome && facts.held_bytes != 0 && !has_disk(facts) && !facts.is_observing);
  const bool stays_in_ram = !has_disk(facts) || (facts.ram_growth && facts.ram_growth->evidence >= growth.evidence &&
                                                 facts.ram_growth->bytes_per_second > growth.bytes_per_second / 4);
  if (growth.evidence != Evidence::kBrief || is_leak)
    verdict.growth_per_hour = static_cast<uint64_t>(growth.bytes_per_second * 3600);
  if (seconds && (is_leak || verdict.state == State::kHolding))
    verdict.seconds_to_limit = static_cast<uint64_t>(std::min(*seconds, 1e12));
  if (facts.seconds_of_disk) verdict.seconds_of_disk = static_cast<uint64_t>(std::min(*facts.seconds_of_disk, 1e12));
  if (!is_leak) return;
  verdict.state = stays_in_ram || verdict.needs_restart ? State::kNotHolding : State::kHolding;
  if (verdict.state == State::kNotHolding)
    verdict.cause = stays_in_ram && is_unavoidable ? cause_of(facts)
                    : verdict.needs_restart        ? facts.disk_trouble
                                                   : cause_of(facts);
}

}  // namespace

double unavoidable_growth(const Facts& facts) {
  if (!facts.growth) return 0;
  if (!has_disk(facts)) return facts.growth->bytes_per_second;
  return facts.ram_growth && !will_overflow(facts) ? facts.ram_growth->bytes_per_second : 0;
}

bool is_near_limit(const Facts& facts) { return headroom_at_peak(facts) < margin_for(facts); }

Verdict judge(const Facts& facts) {
  Verdict verdict;
  verdict.held_bytes = facts.held_bytes;
  verdict.disk_room = has_disk(facts) ? facts.disk_room : 0;
  if (facts.is_observing) verdict.cause = Cause::kObserving;
  if (!facts.is_observing && facts.held_bytes >= kMiB) verdict.state = State::kHolding;
  if (facts.growth) judge_growth(facts, verdict);
  if (facts.thrashed_for) {
    verdict.state = State::kThrashing;
    verdict.needs_restart |= *facts.thrashed_for >= std::max<Duration>(kThrashingPeriods * facts.period, 5s);
  }
  return verdict;
}

}  // namespace stanch::health
