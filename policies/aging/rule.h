// The policy: what to do next with a span. It reads no clock and makes no system call, so a test can run it for months.
//
// Each site has one cost: the time that the host has lately lost to its pages, for each page and second. RAM has one
// price, which rises as the headroom falls. A span is watched when its site's cost is below the price, and leaves RAM
// if the watch finds it unused. The numbers are in base/aging_parameters.h.
#pragma once

#include <optional>

#include "base/pressure.h"
#include "policies/heap/age.h"

namespace stanch::rule {

/// The state of the whole process.
struct Conditions {
  Duration period{};
  size_t heap_pages = 0;
  size_t growing_pages = SIZE_MAX;     ///< Of those, what the sites hold that have not stopped growing.
  uint64_t headroom = UINT64_MAX / 2;  ///< How much more anonymous memory would fit, after `promised` is set aside.
  uint64_t promised = 0;  ///< For the copies that the host is expected to make of spans that were made private.
  pressure::Reserve reserve;
  uint64_t file_bytes = 0;          ///< What lives in the spill file, and has no anonymous copy or promise of one.
  uint64_t private_file_bytes = 0;  ///< Of that, what is mapped privately.
  uint64_t wanted_by_others = 0;    ///< What other processes under the limit would copy out of their own files.
  uint64_t rivals = 0;              ///< How many those are.
  /// How much of the anonymous memory under the limit is in this process's heap. Other processes do their own part.
  double share = 1;
  uint64_t leaving_bytes = 0;  ///< Anonymous memory that is being watched or moved.
  bool parks = false;          ///< Whether parking can be relied on. If not, the spans of cold sites are born shared.
  bool can_evict = true;       ///< Whether anonymous pages can be parked, or moved in a pause.
  bool rewrites_file = false;  ///< Whether the host dirties more of the page cache than it allocates there.

  bool host_is_idle = false;  ///< Whether it has hardly run for a whole period.
  bool host_faults = false;   ///< Whether it has just taken many page faults, or read from a disk.
  bool file_grows = false;    ///< Whether spans have overflowed in the last moment.
  bool thrashes = false;      ///< Whether the host waits for the disk much of the time, and readahead does not help.
  bool lacks_cache = false;   ///< Whether the page cache is too small for the pages of the file that the host uses.

  [[nodiscard]] bool heap_grows() const;
  [[nodiscard]] bool overflows() const { return headroom < reserve.whole; }
  /// Whether the whole file, or `bytes` if that is more, could be anonymous memory, beside what others want.
  [[nodiscard]] bool would_fit(uint64_t bytes) const;
  /// How much anonymous memory must leave RAM soon.
  [[nodiscard]] uint64_t excess() const;
  /// This process's part of that.
  [[nodiscard]] uint64_t own_excess() const;
  /// Whether stores to the private mappings of the file could use up the headroom.
  [[nodiscard]] bool is_exposed() const;
  /// 0 while there is no excess, and 1 when the headroom is gone.
  [[nodiscard]] double urgency() const;
  [[nodiscard]] bool is_desperate() const;
  /// Whether the headroom has fallen so far that the host should wait for spans to be moved out.
  [[nodiscard]] bool is_outrun() const;
  /// In seconds of the host's time, for each page and second.
  [[nodiscard]] double price() const;
};

enum class Backing : uint8_t { kAnonymous, kShared, kPrivateFile };

/// What was seen of a span, in a watch or after it had left RAM.
struct Observation {
  size_t pages = 0;    ///< How many pages were looked at.
  size_t touched = 0;  ///< How many of those were seen to be read or written.
  size_t written = 0;  ///< How many of those were certainly written.
  Duration length{};
  Duration cost{};  ///< What the host lost meanwhile.
};

struct Facts {
  Age::Stage stage = Age::Stage::kWaiting;
  Backing backing = Backing::kAnonymous;
  bool is_spilled = false;   ///< It has been written to the disk.
  bool is_promised = false;  ///< Headroom has been set aside for copies of its pages.
  bool has_thinned = false;  ///< It is worth merging, and has lost half of its objects since its last watch.
  size_t pages = 0;          ///< Those that hold objects.
  Time born{};
  Time stays_since{};
  unsigned busy_watches = 0;
  std::optional<Stay> obstacle;  ///< What keeps the back ends from moving it.
  size_t site_pages = 0;
  Time site_grew_at{};
};

enum class Action : uint8_t {
  kStay,
  kWatch,
  kLeave,
  kMakePrivate,  ///< Ends a shared mapping, so that the host's stores no longer go to the disk.
  kCopyIn,       ///< Makes every page of a private mapping anonymous now, with one read.
};

struct Decision {
  Action action = Action::kStay;
  Stay reason = Stay::kInUse;
};

/// For a span that is due.
Decision decide(const Facts& span, const SiteRecord& site, const Conditions& conditions, Time now);
/// For a span whose watch has ended, or whose pages have been seen to return.
Decision decide(const Facts& span, const SiteRecord& site, const Observation& seen, const Conditions& conditions,
                Time now);

/// How long a watch of the span should last, as things stand.
Duration watch_length(Backing backing, const Conditions& conditions);
/// Whether the span should count as used if it is only read, even where it takes more work to see that.
bool minds_reads(const Facts& span, const SiteRecord& site, const Conditions& conditions);
/// Whether this reason counts as a failure to leave RAM. The longer ago a span first failed, the less often it is
/// looked at.
constexpr bool is_setback(Stay reason) {
  return reason != Stay::kYoung && reason != Stay::kNotGrowing && reason != Stay::kInterrupted;
}
/// How long a span that stays should wait before it is looked at again.
Duration wait_for(Stay reason, const Facts& span, const Conditions& conditions, Time now);

/// Brings the site's record up to date with the end of a watch.
void learn(SiteRecord& site, const Facts& span, const Observation& seen, const Conditions& conditions, Time now);
/// Adds to the time that the host has lost to the site. A negative amount is a refund.
void charge(SiteRecord& site, size_t site_pages, Duration lost, const Conditions& conditions, Time now);

}  // namespace stanch::rule
