// The round of the file-backed spans: noticing pages that have come back or been freed, and turning readahead on ahead
// of a scan. For the keeper alone.
#pragma once

#include "policies/aging/ledger.h"

namespace stanch {

class Sweep {
 public:
  explicit Sweep(Ledger& ledger) : ledger_(ledger) {}

  /// Looks at the next few spans. Returns true while the host is reading from disk, which calls for a short tick.
  bool step();

  [[nodiscard]] bool host_is_reading_back() const { return now() - last_return_ < options.stale; }

 private:
  void visit(Span& span);
  void note_return(Span& span, size_t pages);
  void drop_cache_behind_copies(Span& span);
  void close_idle_windows();
  void read_ahead_around(const Span& span);

  /// Where readahead is on, around the place that a scan has reached.
  struct Window {
    PageRange range;
    size_t reach = 0;
    Time last_progress{};
  };

  Ledger& ledger_;
  BoundedVector<Window, 8> windows_;
  Time last_step_{};
  Time last_return_{};
  long faults_ = 0;
  long major_faults_ = 0;
  uint32_t fault_epoch_ = 1;
};

}  // namespace stanch
