// What the runtime has done, declared once. A program reads each as mallctl("stanch.NAME"), a uint64_t.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <string_view>

#define STANCH_COUNTERS(X)                         \
  X(kSamples, "samples")                           \
  X(kScriptSamples, "script_samples")              \
  X(kPromotions, "promotions")                     \
  X(kDemotions, "demotions")                       \
  X(kSpanBytes, "span_bytes")                      \
  X(kMappedBytes, "mapped_bytes")                  \
  X(kMetadataBytes, "metadata_bytes")              \
  X(kExaminedSpans, "examined_spans")              \
  X(kParkedBytes, "parked_bytes")                  \
  X(kParkings, "parkings")                         \
  X(kFaults, "faults")                             \
  X(kSpilledBytes, "spilled_bytes")                \
  X(kSharedBytes, "shared_bytes")                  \
  X(kMadePrivateBytes, "made_private_bytes")       \
  X(kResharedBytes, "reshared_bytes")              \
  X(kOverdueBytes, "overdue_bytes")                \
  X(kWaitsForRoom, "waits_for_room")               \
  X(kBornColdBytes, "born_cold_bytes")             \
  X(kOverflowBytes, "overflow_bytes")              \
  X(kDivertedBytes, "diverted_bytes")              \
  X(kMergedBytes, "merged_bytes")                  \
  X(kFrameBytes, "frame_bytes")                    \
  X(kMerges, "merges")                             \
  X(kOfferedToSwapBytes, "offered_to_swap_bytes")  \
  X(kDiskBytes, "disk_bytes")                      \
  X(kRingWrittenBytes, "ring_written_bytes")       \
  X(kPlainWrittenBytes, "plain_written_bytes")     \
  X(kReturnedBytes, "returned_bytes")              \
  X(kReadaheads, "readaheads")                     \
  X(kPauses, "pauses")                             \
  X(kResumedTransfers, "resumed_transfers")        \
  X(kSlowPauses, "slow_pauses")                    \
  X(kPausesOver2Ms, "pauses_over_2_ms")            \
  X(kFailedPauses, "failed_pauses")                \
  X(kPausedMicroseconds, "paused_us")              \
  X(kLongestPauseMicroseconds, "longest_pause_us") \
  X(kSwapsInMalloc, "swaps_in_malloc")             \
  X(kWatchedSamples, "watched_samples")            \
  X(kArmings, "armings")                           \
  X(kTouches, "touches")                           \
  X(kCyclicBytes, "cyclic_bytes")                  \
  X(kLaps, "laps")                                 \
  X(kBrokenBounds, "broken_bounds")                \
  X(kScans, "scans")                               \
  X(kAbandonedScans, "abandoned_scans")            \
  X(kScanMicroseconds, "scan_us")                  \
  X(kScanReadBytes, "scan_read_bytes")             \
  X(kReusedBytes, "reused_bytes")                  \
  X(kSkippedSlots, "skipped_slots")                \
  X(kReclaimedBytes, "reclaimed_bytes")            \
  X(kSparedBytes, "spared_bytes")                  \
  X(kGuardedObjects, "guarded_objects")            \
  X(kDroppedWrites, "dropped_writes")              \
  X(kAnsweredReads, "answered_reads")              \
  X(kHeapErrors, "heap_errors")                    \
  X(kLoopChecks, "loop_checks")                    \
  X(kEscapedLoops, "escaped_loops")                \
  X(kTracedObjects, "traced_objects")              \
  X(kTraps, "traps")                               \
  X(kTracedCalls, "traced_calls")                  \
  X(kWatchpointHits, "watchpoint_hits")

namespace stanch {

enum class Counter : uint8_t {
#define X(id, name) id,
  STANCH_COUNTERS(X)
#undef X
};

inline constexpr std::array kCounterNames{
#define X(id, name) std::string_view(name),
    STANCH_COUNTERS(X)
#undef X
};

inline constinit std::array<std::atomic<uint64_t>, kCounterNames.size()> counters{};

inline std::atomic<uint64_t>& counter(Counter which) { return counters[static_cast<size_t>(which)]; }
inline void count(Counter which, uint64_t amount = 1) { counter(which).fetch_add(amount, std::memory_order_relaxed); }
inline void uncount(Counter which, uint64_t amount) { counter(which).fetch_sub(amount, std::memory_order_relaxed); }
inline void recount(Counter from, Counter to, uint64_t amount) {
  uncount(from, amount);
  count(to, amount);
}

}  // namespace stanch
