// Which stale spans are merged, and what becomes of the dense ones when there is no disk. For the keeper alone.
#pragma once

#include "policies/aging/keeper_state.h"
#include "uffd/merge/merge.h"

namespace stanch {

inline size_t live_slots(const Span& span) { return span.slots - static_cast<size_t>(span.freed_count.load()); }

/// Whether the span's pages are at most half full, as in Plug, and it has thinned out since it was last tried.
bool is_worth_merging(const Span& span);

/// The same, if it has also lost half of its objects since its last watch.
bool has_thinned(const Span& span);

/// A planned merge of the claimed span's pages outside `left_out`, or null.
arena::Owned<Merge> plan_merge(KeeperState& state, Span& span, const PageSet& left_out);

/// Finishes the merge and ends the span's watch.
void conclude_merge(KeeperState& state, Span& span, Merge& merge);

/// Ends the watch of a stale span that cannot be spilled. The kernel is told to swap its pages out now if it is
/// `known_unread`, and otherwise to take them first if they stay unread.
void offer_to_swap(KeeperState& state, Span& span, const PageSet& pages, bool known_unread);

}  // namespace stanch
