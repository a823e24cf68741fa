#include "policies/heap/census.h"

#include "base/options.h"
#include "policies/heap/cursor.h"

namespace stanch {
namespace {

using report::SpanState;

SpanState state_of(const Span& span) {
  if (!span.pool->watched) return SpanState::kSamples;
  if (span.run.exempt) return SpanState::kExempt;
  if (span.state == Span::State::kActive || span.pool->open_span == &span) return SpanState::kActive;
  if (span.run.merged != Merged::kNo) return SpanState::kMerged;
  if (span.run.spilled) return SpanState::kSpilled;
  if (span.age.is_parked) return SpanState::kParked;
  return span.age.watch != nullptr ? SpanState::kWatched : SpanState::kRetired;
}

}  // namespace

bool holds_objects(const Span& span) {
  using enum Span::State;
  return span.state == kActive || span.state == kRetired || span.state == kHeld || span.state == kClaimed;
}

SpanFacts describe(const Span& span) {
  SpanFacts facts{span.run.range,
                  span.pool->site_id,
                  span.slot_size - span.padding,
                  span.run.range.size,
                  span.live_pages().count(),
                  span.born,
                  state_of(span),
                  span.run.file_backed ? &span.run : nullptr};
  if (span.state == Span::State::kRetired) facts.reason = span.age.reason;
  // A span that was found stale counts as such until a later watch finds it in use.
  if (options.mode == Mode::kObserve && span.age.stranded_pages != 0) facts.reason = Stay::kObserved;
  if (span.mapped != nullptr) facts.live_bytes = facts.live_pages * kPageSize;
  if (span.is_large()) return facts;
  const size_t in_hand = span.state == Span::State::kActive ? span.cursor->slots_in_hand(span) : 0;
  const size_t free = in_hand + static_cast<size_t>(std::max(span.freed_count.load(), 0));
  facts.live_bytes = (span.slots - std::min<size_t>(free, span.slots)) * facts.slot_size;
  facts.live_pages -= std::min(facts.live_pages, in_hand * span.slot_size / kPageSize);
  return facts;
}

}  // namespace stanch
