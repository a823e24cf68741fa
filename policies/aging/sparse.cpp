#include "policies/aging/sparse.h"

#include "base/counters.h"
#include "base/kernel/file_handle.h"

namespace stanch {
namespace {

/// Every strip costs a mapping. Were all that is still in RAM to be merged, it should take only most of those left.
size_t shortest_strip(const Survey& survey) {
  const uint64_t all = counter(Counter::kSpanBytes);
  const uint64_t settled = counter(Counter::kSpilledBytes) + counter(Counter::kMergedBytes);
  return 1 + (all - std::min(all, settled)) / kPageSize / (survey.mappings_for_merging() * 3 / 4 + 1);
}

}  // namespace

bool is_worth_merging(const Span& span) {
  if (span.is_large() || span.is_spent || span.slot_size >= kPageSize || live_slots(span) > span.slots / 2)
    return false;
  if (!copies_file_mappings()) return false;  // Each alias of a frame is such a copy.
  if (span.age.slots_when_merged != 0 && live_slots(span) > span.age.slots_when_merged / 2U) return false;
  const size_t live_pages = span.live_pages().count();
  return live_pages >= 2 && live_slots(span) * span.slot_size <= live_pages * kPageSize / 2;
}

bool has_thinned(const Span& span) {
  return live_slots(span) <= span.age.slots_when_watched / 2U && is_worth_merging(span);
}

arena::Owned<Merge> plan_merge(KeeperState& state, Span& span, const PageSet& left_out) {
  arena::Owned<Merge> merge(arena::create<Merge>(state.frames, span.run));
  if (!merge) return nullptr;
  // Counted first: what is freed from here on may still take room in the frames.
  const auto slots = static_cast<uint16_t>(live_slots(span));
  span.mark_live_bytes(merge->masks());
  state.survey.refresh(now());
  const bool planned = merge->plan(left_out, shortest_strip(state.survey), state.survey);
  if (planned || merge->was_too_dense()) span.age.slots_when_merged = slots;
  return planned ? std::move(merge) : nullptr;
}

void conclude_merge(KeeperState& state, Span& span, Merge& merge) {
  const PageSet swapped = merge.finish(state.disk);
  if (span.run.file_backed) state.note_spill(span, 0);
  if (swapped.empty()) {
    span.age.slots_when_merged = 0;
    return state.stay(span, Stay::kInUse);
  }
  count(Counter::kMerges);
  if (merge.was_cut_short()) span.age.slots_when_merged = 0;
  state.note_copies(span, 0);
  state.note_stranded(span, 0);
  state.note_spill(span, (merge.live_pages() & swapped).count());
  state.settle(span, (span.live_pages() - swapped).count());
}

void offer_to_swap(KeeperState& state, Span& span, const PageSet& pages, bool known_unread) {
  pages.for_each_range(span.run.range, [&](PageRange range) {
    if (sys::advise(range, known_unread ? MADV_PAGEOUT : MADV_COLD)) count(Counter::kOfferedToSwapBytes, range.size);
  });
  // Whatever is in RAM at the next look, having stayed or come back, is watched again.
  state.settle(span, pages.count());
}

}  // namespace stanch
