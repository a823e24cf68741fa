#include "base/profile/verdict.h"

#include "base/profile/slack.h"

namespace stanch::profile {
namespace {

constexpr uint64_t kQuietSamples = 2;

/// A stale copy of a pointer can make a young object look held for a while.
constexpr uint64_t kStaleReach = 64;

class Evidence {
 public:
  explicit Evidence(const Site& site) : runs_(site.runs), is_fixed_(site.is_fixed) {}

  [[nodiscard]] const TrainingRun& largest() const { return runs_.back(); }
  [[nodiscard]] bool is_small(const TrainingRun& run) const {
    return static_cast<double>(run.allocations) * kSizeRatio <= static_cast<double>(largest().allocations);
  }
  [[nodiscard]] bool has_two_sizes() const { return is_small(runs_.front()); }

  [[nodiscard]] uint64_t greatest(uint64_t TrainingRun::*field, bool among_small = false) const {
    uint64_t most = 0;
    for (const TrainingRun& run : runs_) most = !among_small || is_small(run) ? std::max(most, run.*field) : most;
    return most;
  }

  /// Whether an age is much the same in the large runs as in the small ones.
  [[nodiscard]] bool is_stable(uint64_t TrainingRun::*age, uint64_t slack = 0) const {
    return greatest(age) <= greatest(age, true) + greatest(age, true) / 4 + slack;
  }
  [[nodiscard]] bool is_left_behind(uint64_t TrainingRun::*age) const {
    return greatest(age) * 4 <= largest().allocations;
  }

  [[nodiscard]] bool leaks() const {
    const TrainingRun& run = largest();
    const bool grows =
        !has_two_sizes() || run.live > greatest(&TrainingRun::live, true) + greatest(&TrainingRun::live, true) / 8;
    return grows && !is_fixed_ && run.live > kEarlyObjects;
  }

  [[nodiscard]] bool lets_go() const {
    return is_stable(&TrainingRun::held, kStaleReach) && is_left_behind(&TrainingRun::held);
  }
  /// Whether all that is still pointed to may be the work of a few stale pointers.
  [[nodiscard]] bool loses_nearly_all() const {
    const TrainingRun& run = largest();
    return run.lost * 2 > run.live && run.live - std::min(run.live, run.lost) <= kEarlyObjects + run.live / 100;
  }

  [[nodiscard]] Finding finding() const {
    if (!has_two_sizes()) return is_fixed_ ? Finding::kFixed : Finding::kOneSize;
    if (!is_stable(&TrainingRun::bound)) return Finding::kUnbounded;
    if (!is_left_behind(&TrainingRun::bound)) return Finding::kTooShort;
    // Where no object outlived the bound, it needs no samples.
    const uint64_t bound = greatest(&TrainingRun::bound);
    uint64_t quiet = 0;
    for (const TrainingRun& run : runs_) quiet += run.quiet;
    if (quiet < kQuietSamples && (greatest(&TrainingRun::held) > bound || leaks())) return Finding::kUnsampled;
    if (!leaks() || largest().live <= bound) return Finding::kBounded;
    const uint64_t old = largest().live - std::min(largest().live, greatest(&TrainingRun::held));
    return (lets_go() ? largest().lost * 2 > old : loses_nearly_all()) ? Finding::kLost : Finding::kReachable;
  }

 private:
  std::span<const TrainingRun> runs_;
  bool is_fixed_;
};

bool is_admitted(Finding finding, CyclicRule rule) {
  return (finding == Finding::kLost && rule >= CyclicRule::kLost) ||
         (finding == Finding::kReachable && rule >= CyclicRule::kReachable) ||
         (finding == Finding::kBounded && rule == CyclicRule::kBounded);
}

}  // namespace

Verdict judge(const Site& site, CyclicRule rule) {
  Verdict verdict;
  uint64_t reach = 0;  // The greatest age at which an object may be in use.
  bool has_stale_pointers = false;
  if (!site.runs.empty()) {
    const Evidence evidence(site);
    verdict = {evidence.finding(), evidence.leaks(), evidence.greatest(&TrainingRun::bound)};
    reach = std::max(verdict.bound,
                     evidence.greatest(verdict.finding == Finding::kLost ? &TrainingRun::held : &TrainingRun::blind));
    // A scan skips the slots that those point to, so their age need not size the buffer.
    has_stale_pointers = verdict.finding == Finding::kLost && !evidence.lets_go();
    if (has_stale_pointers && site.pinned == Policy::kAuto) reach = verdict.bound;
    // Objects that were held and not watched say nothing about a bound.
    const bool is_seen =
        reach == verdict.bound || verdict.finding == Finding::kLost ||
        (evidence.is_stable(&TrainingRun::blind, kStaleReach) && evidence.is_left_behind(&TrainingRun::blind));
    if (!is_seen && verdict.finding >= Finding::kBounded) verdict.finding = Finding::kUnsampled;
    if (verdict.leaks && evidence.has_two_sizes()) verdict.policy = Policy::kAgeSegregated;
    if (is_admitted(verdict.finding, rule)) verdict.policy = Policy::kCyclic;
  }
  if (site.pinned != Policy::kAuto) verdict.policy = site.pinned;
  if (verdict.policy != Policy::kCyclic) return verdict;

  verdict.capacity = site.capacity != 0 ? site.capacity : capacity_for(reach, site.largest);
  verdict.watch_from = verdict.bound != 0 ? std::min(verdict.bound, verdict.capacity) : verdict.capacity;
  // In a buffer, its stray writes would land on its neighbours.
  if (rule == CyclicRule::kOff || site.is_guarded || verdict.capacity > kLargestCapacity)
    verdict.policy = Policy::kAgeSegregated;
  // Pooled stacks take in callers that training never saw, for which nothing but a scan can vouch.
  verdict.needs_proof = verdict.policy == Policy::kCyclic && site.pinned == Policy::kAuto &&
                        (rule == CyclicRule::kLost || site.stacks > 1 || has_stale_pointers);
  if (!site.runs.empty()) {
    const TrainingRun& run = site.runs[site.runs.size() - 1];
    verdict.kept_percent =
        run.live >= run.allocations
            ? 100
            : static_cast<uint64_t>(100.0 * static_cast<double>(run.live) / static_cast<double>(run.allocations));
  }
  return verdict;
}

}  // namespace stanch::profile
