#pragma once

#include <algorithm>

#include "base/pressure.h"

namespace stanch {

struct Watch;

/// What the keeper knows of one span. Only the keeper writes it.
struct Age {
  enum class Stage : uint8_t {
    kWaiting,  ///< Not claimed.
    kParked,   ///< Watched through userfaultfd.
    kWatched,  ///< Watched through the pagemap and its pages' hashes.
    kSettled,  ///< Spilled or merged, until something brings its pages back.
  };

  Stage stage = Stage::kWaiting;
  uint8_t backoff = 0;        ///< How many watches in a row have found it in use.
  uint8_t interruptions = 0;  ///< How many times in a row it could not be parked, or stay so.
  uint8_t rewrites = 0;       ///< How many watches in a row have found most of it rewritten.
  uint8_t strikes_when_spilled = 0;
  uint16_t pages_in_memory = 0;    ///< At the last look, for a file-backed span.
  uint16_t private_pages = 0;      ///< Likewise.
  uint16_t stranded_pages = 0;     ///< Private pages that were found stale, and need a pause to leave RAM.
  uint16_t slots_when_merged = 0;  ///< How many were live when merging was last tried.
  int32_t freed_count = 0;         ///< When its dead pages were last given back.
  uint32_t fault_epoch = 0;        ///< Which reading of the fault counters the last look followed.
  Duration quiet{};                ///< How long it went untouched in watches that were cut short.
  Duration charged{};              ///< What watching it has cost the host so far.
  Time settled_at{};
  Time suspected_until{};  ///< A scan has found pages of it lost, and a watch would blur whether they are touched.
  Watch* watch = nullptr;

  void back_off() { backoff = static_cast<uint8_t>(std::min(backoff + 1, 8)); }
  /// Doubles with each watch that finds the span in use.
  [[nodiscard]] Duration backoff_delay() const { return pressure::period() * ((1 << std::min<int>(backoff, 7)) / 2); }
};

}  // namespace stanch
