#include "policies/aging/shared_watcher.h"

#include "policies/heap/pool.h"
#include "policies/heap/sharing.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

/// Mapping a page in again costs the host a share of a fault if it reads, and a whole one if it writes.
constexpr Duration kRefaultCostPerPage = 2us;
constexpr size_t kProbedPages = 12;
constexpr size_t kWriteBackSpans = 128;
constexpr size_t kWriteBackBytes = 16 * kMiB;
/// With its backoff, a span that is found rewritten this often in a row has been so for some thirty periods.
constexpr uint8_t kMostRewrites = 7;

Duration probe_time() { return std::min<Duration>(pressure::period() / 4, 1s); }

PageSet spread_sample(const PageSet& pages) {
  PageSet sample;
  const size_t stride = pages.count() / kProbedPages + 1;
  size_t index = 0;
  pages.for_each([&](size_t page) {
    if (index++ % stride == 0) sample.insert(page);
  });
  return sample;
}

}  // namespace

PageSet SharedWatcher::mapped_pages(const Run& run) const {
  const std::optional<Residency> pages = state_.observer.read_pagemap(run.range);
  return pages ? pages->read : maybe_resident_pages(run.range);
}

void SharedWatcher::admit(Span& span) {
  Watch* watch = state_.begin_watch(span, Age::Stage::kWatched, 0ns);
  if (watch == nullptr) return state_.postpone(span, pressure::period());
  const PageSet live = span.live_pages();
  const PageSet in_use = mapped_pages(span.run) & live;
  if (in_use.count() > live.count() / 2 && !watch->take_fingerprints(spread_sample(in_use)))
    return state_.postpone(span, pressure::period() / 8);

  // A probe alone costs the host nothing, so a span that may be hot gets that first. Without the pagemap, the probe's
  // own reads would pass for the host's.
  const bool is_likely_stale =
      span.age.backoff == 0 && span.pool->history.heat() <= 0.5 && state_.observer.has_pagemap();
  if ((is_likely_stale || watch->own.empty()) && !unmap(*watch)) return;
  probed_.push_back(*watch);
}

bool SharedWatcher::unmap(Watch& watch) {
  Span& span = watch.span;
  const Run& run = span.run;
  if (const Duration delay = state_.delay_before_watch(span); delay > 0ns) {
    // Unwatched, it would go on being written back.
    if (span.pool->prefers_anonymous && !pressure::is_tight() && !watch.own.empty()) make_private(span);
    state_.postpone(span, delay);
    return false;
  }
  watch.unmapped = mapped_pages(run);
  watch.set_aside += state_.budget.set_aside(kRefaultCostPerPage * watch.unmapped.count(),
                                             state_.host_is_idle ? 0 : span.pool->history.heat());
  watch.since = now();
  if (const gate::Pass pass; may_move(run, pass) && run.shared) {
    // The first takes the pages off the active list, where a container's working set would go on counting them.
    for (const int advice : {MADV_COLD, MADV_DONTNEED})
      watch.unmapped.for_each_range(run.range, [&](PageRange range) { sys::advise(range, advice); });
    return watch.has_unmapped = true;
  }
  state_.postpone(span, pressure::period() / 8);
  return false;
}

bool SharedWatcher::is_still_shared(Watch& watch) {
  if (watch.span.run.shared) return true;
  state_.postpone(watch.span, {});
  return false;
}

bool SharedWatcher::is_unwritten(Watch& watch) {
  Span& span = watch.span;
  if (watch.has_unmapped && !state_.observer.has_pagemap()) return true;
  const PageSet mapped = mapped_pages(span.run);
  const PageSet compared = watch.own & mapped;
  if (compared.count() <= watch.own.count() / 2) return true;
  if ((compared - watch.unchanged(compared)).count() <= watch.own.count() / 2) return true;

  KeeperState::note_rewritten(span);
  const bool will_go_on =
      (span.pool->history.is_written_constantly() && !span.pool->history.is_young(now() - span.born)) ||
      span.age.rewrites >= kMostRewrites;
  if (will_go_on && !pressure::is_short()) make_private(span);
  span.age.pages_in_memory = static_cast<uint16_t>(mapped.count());
  state_.found_hot(span, kRefaultCostPerPage * (watch.has_unmapped ? mapped.count() : 0));
  return false;
}

void SharedWatcher::make_private(Span& span) {
  // A direct read that is under way would land in the file's page, behind the copy that the next store makes.
  Survey& survey = state_.survey;
  if (!survey.has_used_direct_io() && !survey.has_background_writers() && survey.take_mappings(2))
    sharing::make_private(span.run.range);
}

void SharedWatcher::end_probe(Watch& watch) {
  if (!is_still_shared(watch) || !is_unwritten(watch) || (!watch.has_unmapped && !unmap(watch))) return;
  watch.hook.unlink();
  auto place = unmapped_.end();
  while (place != unmapped_.begin() && std::prev(place)->since > watch.since) --place;
  unmapped_.insert(place, watch);
}

bool SharedWatcher::judge(Watch& watch) {
  if (!is_still_shared(watch) || !is_unwritten(watch)) return false;
  Span& span = watch.span;
  const size_t touched = state_.observer.has_pagemap() ? mapped_pages(span.run).count() : 0;
  if (!watch.own.empty()) KeeperState::note_unwritten(span);
  const Run& run = span.run;
  // Unmapping pages leaves their page table behind. A new mapping of the same blocks takes it away. That hides a touch,
  // so it comes before the pages are written.
  const bool is_untouched_chunk = run.range.size == kChunkSize && touched == 0;
  if (Staging fresh = is_untouched_chunk ? run.segment->stage(run.range, Sharing::kShared) : Staging()) {
    if (const gate::Pass pass; may_move(run, pass) && run.shared) fresh.install(run.range);
  }
  run.segment->start_writing(run.range);
  state_.charge(span, kRefaultCostPerPage * touched);
  return true;
}

void SharedWatcher::conclude(Watch& watch) {
  Span& span = watch.span;
  const Run& run = span.run;
  if (run.segment->sync(run.range) != 0) return state_.postpone(span, pressure::period());
  if (!run.spilled) span.run.note_use((watch.unmapped | resident_pages(run.range)).count());
  if (!state_.observer.keeps_cache()) state_.observer.drop_unmapped(run, {});

  const PageSet touched = state_.observer.touched(run);
  const size_t gone = (watch.unmapped - touched).count();
  if (!run.spilled) count(Counter::kPlainWrittenBytes, watch.unmapped.count() * kPageSize);
  state_.note_spill(span, gone);
  span.age.pages_in_memory = static_cast<uint16_t>(touched.count());
  if (touched.count() > std::max(gone, span.live_pages().count() / 2)) return state_.found_hot(span, 0ns);

  state_.found_stale(span, touched.count());
}

bool SharedWatcher::step() {
  const Time began = now();
  while (!probed_.empty() && probed_.front().since <= began - probe_time()) end_probe(probed_.front());

  const auto is_due = [&] { return !unmapped_.empty() && unmapped_.front().since <= began - pressure::period(); };
  BoundedVector<Watch*, kWriteBackSpans> batch;
  for (size_t bytes = 0; is_due() && !batch.full() && bytes < kWriteBackBytes;) {
    Watch& watch = unmapped_.front();
    unmapped_.pop_front();
    bytes += watch.span.run.range.size;
    if (judge(watch)) batch.push_back(&watch);
  }
  for (Watch* watch : batch) conclude(*watch);
  return is_due();
}

void SharedWatcher::abandon() {
  for (WatchList* list : {&probed_, &unmapped_}) {
    while (!list->empty()) state_.end_watch(list->front().span);
  }
}

}  // namespace stanch
