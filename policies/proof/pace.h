// When a scan would pay. Plain logic. It is this that sizes the cyclic buffers: they hold what comes between two scans.
#pragma once

#include <algorithm>

#include "base/clock.h"
#include "base/pages.h"

namespace stanch::proof {

class Pace {
 public:
  /// Scans may hold up the host for 1 / kShare of its time.
  static constexpr int kShare = 50;

  /// The time that a scan is charged. Work in the background counts for a fifth, so it may take a tenth of another
  /// processor. Most of the cost grows with the memory that is waiting, so a scan gets credit for the memory that it
  /// gives back.
  static Duration weigh(Duration held, Duration background, uint64_t returned_bytes) {
    const Duration cost = held + background / 5;
    return std::max(cost / 4, cost - 250us * static_cast<int64_t>(returned_bytes / kMiB));
  }

  struct Prospect {
    uint64_t cyclic_bytes = 0;  ///< Handed out since the last scan.
    uint64_t grown_bytes = 0;   ///< At sites to reclaim from: new since then, or found lost once.
    uint64_t held_bytes = 0;    ///< All that those sites have.
    uint64_t headroom = UINT64_MAX;
    Duration period{};
  };

  explicit Pace(Time start) : last_scan_(start), last_paid_(start) {}

  [[nodiscard]] bool is_due(const Prospect& prospect, Time now) const {
    if (now < retry_at_) return false;
    // Each scan that finds little makes the next wait for twice as much, so a reachable leak is scanned ever more
    // rarely.
    const uint64_t at_stake = prospect.cyclic_bytes + (prospect.grown_bytes >> misses_);
    if (at_stake >= std::max(kMiB, std::min(prospect.headroom / 4, runaway_bytes_))) return true;
    if (now < rests_until_) return at_stake >= kBurstBytes && rests_until_ - now < kBurstCost * kShare;
    // Objects may also be lost long after they are made.
    const bool has_waited = now - last_scan_ >= std::max(prospect.period, last_scan_ - last_paid_);
    return prospect.cyclic_bytes >= kMiB || at_stake >= 4 * kMiB || (has_waited && prospect.held_bytes >= kMiB);
  }

  /// A scan that `began` then has ended, or been abandoned. It has `paid` if it found a fair part of what was new lost.
  void note_scan(Time began, Time now, Duration cost, bool paid) {
    // The time that it waits for the disk is no cost to the host, but the disk is not ours alone.
    rests_until_ = std::max(std::max(rests_until_, began) + cost * kShare, now + (now - began) * 3);
    rests_until_ = std::min(rests_until_, now + std::max(cost, kBurstCost) * 2 * kShare + (now - began) * 3);
    runaway_bytes_ = std::max<uint64_t>(kLeastRunaway, static_cast<uint64_t>(cost / 1ms) * 8 * kMiB);
    last_scan_ = now;
    if (paid) last_paid_ = now;
    misses_ = paid ? 0 : std::min(misses_ + 1, 24);
    failures_ = 0;
  }

  /// No snapshot could be taken, and trying has held the host for `cost`.
  void note_failure(Time now, Duration cost) {
    retry_at_ = now + std::max<Duration>(5ms * (1 << std::min(failures_++, 10)), cost * 10);
  }
  /// Whether that has gone on for some time.
  [[nodiscard]] bool is_stalled() const { return failures_ >= 8; }

 private:
  /// A burst may run up this much debt, a scan for each so many bytes.
  static constexpr Duration kBurstCost = 100ms;
  static constexpr uint64_t kBurstBytes = 16 * kMiB;
  static constexpr uint64_t kLeastRunaway = 48 * kMiB;

  Time last_scan_;
  Time last_paid_;
  Time rests_until_{};
  Time retry_at_{};
  /// A scan's cost grows with the memory that waits for it, so a leak that is fast enough would outrun the share. From
  /// this size on, the scan costs less than the page faults of what it frees.
  uint64_t runaway_bytes_ = kLeastRunaway;
  int misses_ = 0;
  int failures_ = 0;
};

}  // namespace stanch::proof
