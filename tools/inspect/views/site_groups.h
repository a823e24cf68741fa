// A report's sites, ranked, with the size classes of one call stack taken together.
#pragma once

#include "tools/inspect/symbols/stacks.h"
#include "tools/inspect/views/totals.h"

namespace stanch::inspect {

struct SiteGroup {
  std::vector<const Site*> sites;  ///< The largest first.
  Holdings bytes;
  int64_t growth_per_hour = 0;
  std::string key{};  ///< The same in every process that runs the same programs, whenever it was started.

  /// The lowest of its sites', which stays the same as they grow.
  [[nodiscard]] uint64_t id() const;
  [[nodiscard]] const Site& largest() const { return *sites.front(); }
  [[nodiscard]] bool has(uint64_t site) const;
  /// One sentence on what is happening to it.
  [[nodiscard]] const char* finding() const;
  /// "256 B", or "32 B to 1.0 KiB".
  [[nodiscard]] std::string sizes_text() const;
};

inline constexpr const char* kArenaNote =
    "Whichever caller runs out asks for an arena's next block, so the callers do not show what leaks.";

/// One for each site. The likeliest leak comes first.
std::vector<SiteGroup> ranked_sites(const Report& report, const Totals& totals);

/// Sites are one group if their stacks are the same as far as the user's frame, and for four frames at least.
std::vector<SiteGroup> ranked_groups(const Report& report, const Totals& totals, Symbolizer& symbolizer);

}  // namespace stanch::inspect
