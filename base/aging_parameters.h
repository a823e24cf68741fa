// The numbers that decide where a span is born and when it leaves RAM. docs/architecture.md gives the reasons for them.
#pragma once

#include "base/clock.h"
#include "base/pages.h"

namespace stanch::parameters {

// ---- The reserve: the part of the memory limit that anonymous memory leaves free (base/pressure.h).

/// The least reserve is the limit divided by one of these. A healthy program at nine tenths of its limit must stay
/// clear of it. It is larger where anonymous pages cannot be moved later.
inline constexpr uint64_t kLimitPerReserve = 24;
inline constexpr uint64_t kLimitPerFixedReserve = 14;
/// Other processes under the limit react no sooner than we do. So the least reserve also holds what they take in a
/// second, up to the larger of those two shares. Their pace is averaged over this long.
inline constexpr Duration kFallMemory = 2s;
/// Processes under one limit divide what must leave RAM among themselves. Each takes at least this share.
inline constexpr double kLeastShare = 1.0 / 64;
/// One fault in jemalloc's memory can take a huge page, and as much again must be left for dirty pages.
inline constexpr uint64_t kSmallestReserve = 4 * kMiB;
/// As the file fills, the reserve grows by up to the limit divided by this, so that the file can move in large pieces.
inline constexpr uint64_t kLimitPerWorkingRoom = 8;
/// While the host waits for pages in no order, the reserve grows by the whole limit in this time, up to this share of
/// it. The kernel then keeps what is used most, which a fixed choice of spans does not.
inline constexpr Duration kThrashToYield = 1s;
inline constexpr double kMostYielded = 0.625;
/// Neither the least reserve nor the working room is ever larger than this.
inline constexpr uint64_t kLargestReserve = 512 * kMiB;
/// Anonymous spans are moved out once the headroom is below this share of the reserve.
inline constexpr double kEvictsBelow = 0.75;
/// Once this share of the remaining headroom is gone too, they are moved out whatever that costs.
inline constexpr double kDesperateFrom = 0.5;
/// Below this share of the least reserve, the host has outrun the keeper, and malloc waits while spans are moved out.
inline constexpr double kOutrunBelow = 0.5;
/// Spans of the file that are rewritten all the time may take the headroom down to this share of the reserve.
inline constexpr double kCopiesDownTo = 0.5;

// ---- The price of RAM: the share of its time that the host may lose for all the pages that we watch or take out.

inline constexpr double kEasyShare = 0.01;
/// Most of a watch's cost is the keeper's own time, which a host that is not running does not miss.
inline constexpr double kIdleShare = 0.1;
inline constexpr double kDesperateShare = 0.5;
/// The heap counts as growing while the sites that still grow hold at least its size divided by this. That is more
/// than the idle slots that a table has while its entries are replaced.
inline constexpr size_t kHeapPerGrowth = 16;
/// The process must also have set this many new highs in a row (base/process_growth.h).
inline constexpr unsigned kStepsOfGrowth = 3;
/// A site's cost is the time that it has lost and not yet paid off, spread over this long.
inline constexpr Duration kCostWindow = 2s;
/// Each page that leaves RAM takes this much off its site's cost, since the watch was worth it.
inline constexpr Duration kRefundPerPage = 10us;

// ---- What the host loses for one page.

inline constexpr Duration kCachedReturnCost = 250ns;  ///< One fault maps sixteen pages.
inline constexpr Duration kReadAheadCost = 5us;
inline constexpr Duration kColdFaultCost = 100us;

// ---- Times.

/// The length of a watch that cannot wait for a whole period. It never proves a site cold.
inline constexpr Duration kHurriedWatch = 50ms;
/// How often the keeper measures the headroom while the host's stores could copy more spilled pages than would fit in
/// RAM.
inline constexpr Duration kExposedLook = 2ms;
/// No span waits for its next watch, and no site's debt lasts, for more periods than this.
inline constexpr int kLongestWait = 64;
/// A site that is not growing is left alone for period / kEagerPeriod periods, which is half an hour by default.
inline constexpr Duration kEagerPeriod = 500ms;
/// The keeper aims to wait no longer than this for one batch of writes.
inline constexpr Duration kLongestWrite = 25ms;
/// Past the allowance, a thread waits this long for the keeper to map more of the file, or to make room.
inline constexpr Duration kWaitForKeeper = 2s;

}  // namespace stanch::parameters
