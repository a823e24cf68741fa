// Sums over a report's spans, which the views share.
#pragma once

#include <algorithm>
#include <span>

#include "tools/inspect/input/report.h"

namespace stanch::inspect {

/// Bytes of live objects. Merged and spilled bytes are the stale ones, and stale ones are live.
struct Holdings {
  uint64_t live = 0;
  uint64_t merged = 0;
  uint64_t spilled = 0;
  uint64_t span_bytes = 0;  ///< The size of the spans that hold them.
  uint64_t gaps = 0;        ///< What has been freed on the pages that they are on.
  uint64_t idle = 0;        ///< Found stale while Stanch was only observing.
  // Leaked, and no longer live.
  uint64_t reused = 0;
  uint64_t reclaimed = 0;

  [[nodiscard]] uint64_t stale() const { return merged + spilled; }
  [[nodiscard]] uint64_t ended() const { return reused + reclaimed; }
  /// What it would hold without Stanch, and the part of that which is out of RAM.
  [[nodiscard]] uint64_t gross() const { return live + ended(); }
  [[nodiscard]] uint64_t saved() const { return stale() + ended(); }
  /// Whether the gaps take more than the objects, and enough to matter.
  [[nodiscard]] bool is_fragmented() const { return gaps > std::max<uint64_t>(live, 1 << 20); }
  void add(const Span& span);
  void operator+=(const Holdings& more);
};

struct Totals {
  explicit Totals(const Report& report);

  Holdings all;  ///< With the estimate for jemalloc.
  std::map<uint64_t, Holdings> by_site;

  /// The RAM that the process's heap holds, as bench/leaks/footprint.py measures it.
  uint64_t footprint = 0;
  /// Spilled pages that are still in the page cache, clean and unmapped. They are not held.
  uint64_t cached = 0;
  /// What the merged and spilled pages would add to that if they were in RAM.
  uint64_t saved_by_spilling = 0;
  uint64_t saved_by_merging = 0;

  [[nodiscard]] uint64_t saved() const { return saved_by_spilling + saved_by_merging + all.ended(); }
};

/// The page map: spans in address order, without the gaps between them. Each cell has the state of most of its pages.
struct PageCells {
  PageCells(std::span<const Span* const> spans, uint64_t most_cells);

  struct Cell {
    uint64_t address = 0;
    uint64_t site = 0;  ///< Of its first page.
    SpanState state{};
  };
  std::vector<Cell> cells;
  uint64_t pages = 0;
  uint64_t cell_pages = 1;
  std::array<uint64_t, report::kSpanStateNames.size()> pages_by_state{};
};

}  // namespace stanch::inspect
