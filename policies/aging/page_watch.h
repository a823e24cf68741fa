// Watching a span that is not parked, which stops no thread and loses no write. For the keeper alone.
//
// A page of a file is unmapped, so that the pagemap shows the next touch. An anonymous page shows a write as a change
// in its fingerprint, and a read in the processor's accessed bits, which take more work to ask for.
#pragma once

#include "policies/aging/keeper_state.h"

namespace stanch::page_watch {

/// Returns the reason if the watch cannot begin.
std::optional<Stay> begin(KeeperState& state, Watch& watch);
/// Sets `was_read` in each watch for which a read counts as use. Call it before observe(), which reads the pages
/// itself.
void look_for_reads(KeeperState& state, std::span<Watch* const> watches);
/// Nothing if the span has changed its mapping or become exempt during the watch. It leaves the pages that are
/// unchanged in `watch.own`.
std::optional<rule::Observation> observe(KeeperState& state, Watch& watch);

}  // namespace stanch::page_watch
