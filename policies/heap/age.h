// What the keeper remembers of each span and of each site. Only the keeper writes these records.
#pragma once

#include <cstdint>

#include "base/clock.h"
#include "base/report_format.h"

namespace stanch {

struct Watch;
using report::Stay;

struct Age {
  /// The life cycle of a span. It goes back to the first stage whenever it is left in RAM, or its pages return.
  enum class Stage : uint8_t {
    kWaiting,  ///< It is not claimed.
    kWatched,  ///< A back end is finding out whether it is in use.
    kLeaving,  ///< It is not in use, and waits for the disk or for a pause.
    kSettled,  ///< It is spilled or merged.
  };

  Stage stage = Stage::kWaiting;
  Stay reason = Stay::kYoung;
  bool is_parked = false;
  bool is_promised = false;        ///< It was made private for its writes, so headroom is kept for its copies.
  uint8_t interruptions = 0;       ///< How many times in a row it could not be parked, or stay so.
  uint8_t busy_watches = 0;        ///< How many watches in a row have found it in use.
  uint16_t pages_in_memory = 0;    ///< At the last look, for a file-backed span.
  uint16_t private_pages = 0;      ///< Likewise.
  uint16_t promised_pages = 0;     ///< The pages of a promised span that are not copies now.
  uint16_t stranded_pages = 0;     ///< Private pages that were found stale, and need a pause to leave RAM.
  uint16_t slots_when_merged = 0;  ///< How many were live when merging was last tried.
  uint16_t slots_when_watched = UINT16_MAX;  ///< How many were live when its last watch began.
  int32_t freed_count = 0;                   ///< When its dead pages were last given back.

  /// A dead page's block is freed only if no child was forked while the page was live. These say since which generation
  /// of forks the same pages have been dead.
  uint32_t still_since = 0;
  uint64_t still_counts = 0;
  uint32_t fault_epoch = 0;  ///< Which reading of the fault counters the last look followed.
  Duration quiet{};          ///< How long it went untouched in a watch that was cut short.
  Duration charged{};        ///< What watching it has cost the host so far.
  Time stays_since{};        ///< When it first failed to leave RAM, or zero if it has not failed since it left.
  Time settled_at{};
  Time forked_since{};     ///< When a child was first seen to share its pages. An inherited span keeps its parent's.
  Time suspected_until{};  ///< A scan has found pages of it lost, and a watch would blur whether they are touched.
  Watch* watch = nullptr;  ///< Set while it is watched or leaving.
};

struct SiteRecord {
  /// The time that the host has lost to the site's pages. It shrinks as time passes, at the price of RAM
  /// (policies/aging/rule.h).
  Duration owed{};
  Time owed_at{};
  Duration at_risk{};  ///< What the watches that are under way are likely to cost.
  double heat = 0.5;   ///< The chance that a watch finds a span in use.
  /// The age by which a span was last seen to have gone unwritten for a whole period. Zero if there is no such proof.
  Duration cold_by_age{};
  size_t copied_pages = 0;  ///< Pages that the host has written to after they were spilled privately.
};

}  // namespace stanch
