#include "policies/aging/sweep.h"

#include "base/aging_parameters.h"
#include "base/counters.h"
#include "base/options.h"
#include "policies/aging/sparse.h"
#include "policies/heap/heap.h"

namespace stanch {
namespace {

using Stage = Age::Stage;

using namespace parameters;

/// How long the round may take for each of the host's page faults, and at each step without any.
constexpr Duration kLookPerFault = 200us;
constexpr Duration kLeastLook = 10us;

}  // namespace

bool Sweep::step(bool may_merge_shared) {
  const Time began = now();
  const Duration since_last = gauge_.interval();
  if (state_.file_backed.empty()) return false;

  const bool had_read = began - gauge_.earlier_read() < 1s;
  unexplained_pages_ = (had_read ? unexplained_pages_ : 0) + gauge_.pages_read();
  unexplained_waits_ = (had_read ? unexplained_waits_ : 0) + static_cast<size_t>(std::max(gauge_.disk_waits(), 0L));
  const bool was_reading_ahead = readahead_.is_on();
  const bool tries_readahead = readahead_.step();
  if (was_reading_ahead && !readahead_.is_on()) ++ended_scans_;
  // A host that rewrites the file has nothing to lose by our hurry, as long as there is room for its copies.
  const bool is_hurried =
      visits_in_hurry_ != 0 && state_.conditions.file_bytes <= state_.conditions.headroom + state_.conditions.promised;
  if (!is_hurried) made_private_bytes_ = visits_in_hurry_ = 0;
  // Past the allowance the kernel drops returned pages by itself, and the host is short of time.
  const Duration most = is_hurried ? 4 * since_last : since_last / (state_.conditions.overflows() ? 1000 : 100);
  // A page comes back only through a fault, so a host that takes few is worth few looks.
  justified_ = std::min<Duration>(justified_ + gauge_.faults() * kLookPerFault + kLeastLook, 1s);
  const Duration share = is_hurried ? most : std::min(most, justified_);
  earned_ = std::min<Duration>(earned_ + share, 10ms);
  const Time deadline = began + earned_;
  const Span* last = &state_.file_backed.back();
  for (bool lap_done = earned_ <= 0ns; !lap_done;) {
    Span& span = state_.file_backed.front();
    lap_done = &span == last || now() >= deadline + found_;
    state_.file_backed.pop_front();
    state_.file_backed.push_back(span);
    visits_in_hurry_ -= std::min<size_t>(visits_in_hurry_, 1);
    visit(span, may_merge_shared);
  }
  // The few spans that are left would still throttle the host, and some are too young to be in the round.
  if (const uint64_t rest = counter(Counter::kSharedBytes); rest != 0 && rest <= made_private_bytes_ / 2 &&
                                                            !state_.conditions.file_grows &&
                                                            state_.conditions.would_fit(rest))
    state_.make_private(all_heap_addresses());
  justified_ -= std::min(justified_, share);
  earned_ = std::clamp<Duration>(deadline + std::exchange(found_, {}) - now(), -1ms, 0ns);
  return is_hurried || tries_readahead;
}

/// For two laps, since the copies in a span show only at the next look.
void Sweep::hurry() {
  if (now() >= next_count_) spans_in_lap_ = state_.file_backed.size(), next_count_ = now() + 100ms;
  visits_in_hurry_ = 2 * spans_in_lap_;
}

void Sweep::visit(Span& span, bool may_merge_shared) {
  Age& age = span.age;
  if (age.stage == Stage::kSettled && span.run.exempt) state_.stay(span, Stay::kExempt);
  if (span.run.shared && state_.conditions.rewrites_file) look_for_rewrites(span);
  look_for_returns(span);
  if (age.stage != Stage::kSettled) return;
  Disk::write_what_was_shared(span.run);
  const bool has_lost_objects = span.freed_count.load(std::memory_order_relaxed) != age.freed_count;
  if (has_lost_objects)
    state_.drop_dead_pages(span), justified_ += 2ms;  // Its neighbours are likely to have thinned too.
  if ((span.run.shared ? may_merge_shared : has_lost_objects) && is_worth_merging(span))
    state_.stay(span, Stay::kYoung);
}

void Sweep::look_for_rewrites(Span& span) {
  // The pages of a span that has never been unmapped say nothing about its use.
  const bool was_unmapped = span.age.stage == Stage::kWatched || span.run.spilled || span.age.stays_since != Time{};
  if (!was_unmapped || span.age.stage == Stage::kLeaving || span.run.exempt) return;
  const rule::Facts facts = KeeperState::facts_of(span);
  const rule::Observation seen{.pages = facts.pages, .touched = state_.observer.touched(span.run).count()};
  if (rule::decide(facts, span.pool->record, seen, state_.conditions, now()).action != rule::Action::kMakePrivate ||
      !state_.make_private(span))
    return;
  made_private_bytes_ += span.run.range.size;
  hurry();
  if (span.age.stage != Stage::kWaiting) state_.stay(span, Stay::kInUse);
}

void Sweep::look_for_returns(Span& span) {
  Age& age = span.age;
  const uint32_t epoch = gauge_.fault_epoch() + ended_scans_;
  if (span.run.exempt || std::exchange(age.fault_epoch, epoch) == epoch) return;

  const size_t in_memory = state_.observer.in_memory(span.run).count();
  if (in_memory == 0) return;
  if (age.watch == nullptr && (span.run.spilled || span.run.merged != Merged::kNo)) {
    const PageSet touched = state_.observer.touched(span.run);
    // In a settled span, a cached page that is not mapped was read ahead and not used. In any other it may be in use
    // behind a new mapping, which only the span's next watch can tell, so mapping it in is no return.
    const bool has_idle_cache = age.stage == Stage::kSettled && in_memory > touched.count();
    const uint16_t before = age.pages_in_memory;
    age.pages_in_memory = std::max(before, static_cast<uint16_t>(touched.count()));
    if (span.run.used_pages) span.run.note_use(touched.count());
    if (touched.count() > before) note_return(span, touched.count() - before);
    if (has_idle_cache && !readahead_.is_on()) state_.observer.drop_unmapped(span.run, {});
  }
  drop_cache_behind_copies(span);
}

void Sweep::note_return(Span& span, size_t pages) {
  count(Counter::kReturnedBytes, pages * kPageSize);
  // After a scan, the next spans have come back too.
  if (pages > span.run.range.pages() / 2 && !state_.conditions.overflows())
    found_ = std::min<Duration>(found_ + kLookPerFault, 10ms);

  // The pages that cost the host no wait of their own were read ahead, or still cached.
  const size_t waits = std::min(pages, unexplained_waits_);
  unexplained_waits_ -= waits;
  const size_t read = std::min(pages, unexplained_pages_);
  unexplained_pages_ -= read;
  state_.charge(span, kColdFaultCost * waits + kReadAheadCost * read + kCachedReturnCost * pages);

  if (span.age.stage == Stage::kSettled) state_.stay(span, Stay::kInUse);
}

/// A page that is written is copied, and the file's version stays cached behind it, so it would be in RAM twice.
void Sweep::drop_cache_behind_copies(Span& span) {
  Run& run = span.run;
  const std::optional<Residency> pages = state_.observer.read_pagemap(run.range);
  if (!pages) return;
  const size_t before = span.age.private_pages;
  state_.note_copies(span, pages->own.count());
  if (span.age.private_pages <= before) return;
  if (span.age.promised_pages != 0 && state_.conditions.lacks_cache) hurry();
  const rule::Facts facts = KeeperState::facts_of(span);
  const rule::Observation seen{.pages = facts.pages, .written = span.age.private_pages};
  if (rule::decide(facts, span.pool->record, seen, state_.conditions, now()).action == rule::Action::kCopyIn &&
      seen.written < facts.pages) {
    state_.copy_in(span);
    hurry();
  }
  state_.frames.release(run, pages->own);
  PageObserver::drop_cache_behind(run, pages->own);
}

}  // namespace stanch
