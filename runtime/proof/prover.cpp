#include "runtime/proof/prover.h"

#include "base/child_reset.h"
#include "base/log.h"
#include "policies/heap/heap.h"
#include "policies/keeper/keeper.h"
#include "policies/proof/pace.h"
#include "policies/proof/suspects.h"
#include "runtime/cyclic/proven.h"
#include "runtime/proof/proof_scan.h"

namespace stanch::proof {
namespace {

constinit log::Once say_no_scan;

uint64_t reclaimable_bytes() {
  const uint64_t all = counter(Counter::kSpanBytes);
  return options.reclaim ? all - std::min(all, counter(Counter::kMappedBytes).load()) : 0;
}

class Prover {
 public:
  void step(const Keeper& keeper);

 private:
  void begin();
  void finish(const Keeper& keeper);
  void note_obstacle(std::string_view obstacle);

  ProofScan scan_;
  Suspects suspects_;
  Pace pace_{now()};
  Time began_{};
  Duration cost_{};
  uint64_t turnover_before_ = 0;
  uint64_t held_before_ = 0;  ///< At the last scan, less what has gone since.
  uint64_t new_bytes_ = 0;    ///< For the scan that is running.
};

constinit Immortal<Prover> prover;

void Prover::step(const Keeper& keeper) {
  if (scan_.poll()) finish(keeper);
  const uint64_t held = reclaimable_bytes();
  held_before_ = std::min(held_before_, held);
  const uint64_t turnover = heap->cyclic_turnover();
  // With the limit near, a buffer that has to wait for its scan must be able to leave RAM.
  if (turnover != 0 && pressure::is_short()) cyclic::let_all_age();

  const MemoryLimit memory = pressure::last_reading();
  const Pace::Prospect prospect{turnover - turnover_before_, held - held_before_ + suspects_.bytes(), held,
                                memory.limit != 0 ? memory.headroom_without_cache : UINT64_MAX, pressure::period()};
  if (!scan_.is_running() && pace_.is_due(prospect, now())) begin();
  keeper_thread::is_hurried = scan_.is_running();
}

void Prover::begin() {
  began_ = now();
  const Duration cpu_time = read_clock(CLOCK_THREAD_CPUTIME_ID);
  const uint64_t held = reclaimable_bytes();
  const uint64_t turnover = heap->cyclic_turnover();
  const std::optional<std::string_view> obstacle = scan_.begin();
  cost_ = std::max(read_clock(CLOCK_THREAD_CPUTIME_ID) - cpu_time, scan_.paused_time());
  if (obstacle) return note_obstacle(*obstacle);
  new_bytes_ = held - std::min(held, held_before_);
  held_before_ = held;
  turnover_before_ = turnover;
}

void Prover::note_obstacle(std::string_view obstacle) {
  count(Counter::kAbandonedScans);
  count(Counter::kScanMicroseconds, static_cast<uint64_t>(cost_ / 1us));
  pace_.note_failure(now(), cost_);
  if (!pace_.is_stalled()) return;
  const bool has_buffers = heap->cyclic_turnover() != 0;
  say_no_scan("no scan can prove memory lost, since ", obstacle, "; ",
              has_buffers ? "cyclic sites go to the age-segregated heap" : "",
              has_buffers && options.reclaim ? ", and " : "",
              options.reclaim ? "nothing is reclaimed while that lasts" : "");
  cyclic::note_stall();
}

void Prover::finish(const Keeper& keeper) {
  cost_ += scan_.cpu_time();
  const Findings* findings = scan_.findings();
  if (findings == nullptr) {
    note_obstacle(scan_.obstacle());
    return scan_.conclude();
  }
  const Duration cpu_time = read_clock(CLOCK_THREAD_CPUTIME_ID);
  const uint64_t reusable_bytes = heap->cyclic_turnover() != 0 ? cyclic::reuse_lost_slots(*findings) : 0;
  uint64_t lost_bytes = 0;
  if (options.reclaim) {
    findings->for_each([&](const Finding& finding) {
      lost_bytes += finding.is_large ? finding.range.size : finding.lost_pages.count() * kPageSize;
    });
    const uint64_t reclaimed = counter(Counter::kReclaimedBytes);
    const uint64_t held = reclaimable_bytes();
    const uint64_t suspected = suspects_.bytes();
    suspects_.review(*findings, now() + std::max<Duration>(2 * pressure::period(), 2 * Pace::kShare * cost_),
                     keeper.spare_mappings());
    held_before_ -= std::min(held_before_, held - std::min(held, reclaimable_bytes()));
    // What is found lost again and again, and never goes, is no gain.
    if (suspected != 0 && counter(Counter::kReclaimedBytes) == reclaimed) lost_bytes -= std::min(lost_bytes, suspected);
  }
  scan_.conclude();
  cost_ += read_clock(CLOCK_THREAD_CPUTIME_ID) - cpu_time;
  count(Counter::kScanMicroseconds, static_cast<uint64_t>(cost_ / 1us));
  const Duration held = scan_.paused_time();
  pace_.note_scan(began_, now(), Pace::weigh(held, cost_ - held, lost_bytes + reusable_bytes),
                  lost_bytes > new_bytes_ / 8);
}

STANCH_RESET_IN_CHILD constexpr ChildReset kResetHurry{[] { keeper_thread::is_hurried = false; }};

}  // namespace

void accompany(const Keeper& keeper, keeper_thread::Moment moment) {
  if (!options.is_production() || (!options.reclaim && options.profile.empty())) return;
  if (moment == keeper_thread::Moment::kStart) prover.construct();
  if (moment == keeper_thread::Moment::kTick) prover->step(keeper);
  if (moment == keeper_thread::Moment::kStop) prover->~Prover();
}

}  // namespace stanch::proof
