#include "policies/aging/private_watcher.h"

namespace stanch {
namespace {

// What a wrong guess costs for each page: a share of a pause, a disk write and the faults that map it in again; or
// only the faults, if it was on disk already; or only our own time, if its fingerprint gave it away.
constexpr Duration kSwapCostPerPage = 8us;
constexpr Duration kRemapCostPerPage = 1us;
constexpr Duration kFingerprintCostPerPage = 1us;

constexpr size_t kWorthAPause = 8 * kMiB;

}  // namespace

void PrivateWatcher::admit(Span& span) {
  const Run& run = span.run;
  // A span that was shared may have dirty pages, which the kernel would neither drop nor leave on the inactive list.
  if (!Disk::write_what_was_shared(span.run)) return state_.postpone(span, pressure::period());
  if (run.segment != nullptr && !run.spilled) span.run.note_use(resident_pages(run.range).count());
  const std::optional<Residency> pages = state_.observer.look(run);
  if (!pages || (!run.file_backed && (pages->own.empty() || KeeperState::is_shared_with_fork(span, *pages)))) {
    return state_.postpone(span, pressure::period());
  }

  const Duration cost_if_hot = kSwapCostPerPage * pages->own.count() + kRemapCostPerPage * pages->read.count();
  Watch* watch = state_.begin_watch(span, Age::Stage::kWatched, cost_if_hot);
  if (watch == nullptr || !watch->take_fingerprints(pages->own)) return state_.postpone(span, pressure::period() / 2);
  state_.observer.unmap_keeping_cache(run, pages->read);
  watch->unmapped = pages->read;
  (run.file_backed ? file_backed_ : anonymous_).push_back(*watch);
}

void PrivateWatcher::note_writes(Span& span, const PageSet& own, const PageSet& unchanged) {
  const size_t written = (own - unchanged).count();
  if (written > span.live_pages().count() / 2) {
    KeeperState::note_rewritten(span);
  } else if (unchanged.count() > written && span.age.stranded_pages == 0) {
    KeeperState::note_unwritten(span);
  }
}

void PrivateWatcher::judge(Watch& watch) {
  Span& span = watch.span;
  const Run& run = span.run;
  const std::optional<Residency> pages = run.exempt ? std::nullopt : state_.observer.look(run);
  if (!pages) return state_.postpone(span, pressure::period());
  const PageSet unchanged = watch.unchanged(watch.own & pages->own);
  note_writes(span, pages->own, unchanged);
  const size_t touched = ((pages->own | pages->read) - unchanged).count();
  const size_t resident = touched + unchanged.count();
  if (run.file_backed) {
    state_.observer.keeps_cache() ? PageObserver::drop_cache_behind(run, pages->own)
                                  : state_.observer.drop_unmapped(run, watch.unmapped);
    span.age.pages_in_memory = static_cast<uint16_t>(resident);
  }

  // Reading is no reason not to merge. Nor could it be told from old reads: the kernel will not page out a frame that
  // is mapped in twice.
  const bool merging = is_worth_merging(span);
  const bool mostly_touched =
      (merging ? (pages->own - unchanged).count() : touched) > (watch.own | watch.unmapped).count() / 2;
  const bool is_stale = !mostly_touched && !watch.just_swapped;
  state_.note_stranded(span, is_stale ? unchanged.count() : 0);
  // A span that was born in a file has not been spilled while most of its pages are private copies.
  const bool is_still_in_ram =
      run.segment != nullptr && !run.spilled && pages->own.count() > span.live_pages().count() / 2;
  if (run.file_backed && !mostly_touched && !is_still_in_ram)
    state_.note_spill(span, (watch.unmapped - pages->own - pages->read).count());
  if (is_stale && (!unchanged.empty() || merging)) {
    watch.own = unchanged;
    watch.since = now();
    watch.hook.unlink();
    unchanged_.push_back(watch);
  } else if (mostly_touched || !run.file_backed) {
    const Duration per_page = watch.just_swapped ? kSwapCostPerPage
                              : run.file_backed  ? kRemapCostPerPage
                                                 : kFingerprintCostPerPage;
    state_.found_hot(span, per_page * touched);
  } else {
    state_.found_stale(span, resident);
  }
}

bool PrivateWatcher::batch_is_due() const {
  size_t pages = 0;
  for (const Watch& watch : unchanged_) {
    if ((pages += watch.own.empty() ? watch.span.run.range.pages() : watch.own.count()) * kPageSize >= kWorthAPause)
      return true;
  }
  // A little is allowed to wait longer, so that pauses stay rare.
  const Duration patience = pressure::is_short()            ? 0ns
                            : pages * kPageSize >= kMiB / 4 ? pressure::period() / 2
                                                            : pressure::period() * 4;
  return !unchanged_.empty() && now() - unchanged_.front().since >= patience;
}

bool PrivateWatcher::step() {
  const Time began = now();
  for (const auto& [list, period] :
       {std::pair{&file_backed_, pressure::period()}, {&anonymous_, pressure::period() / 2}}) {
    while (!list->empty() && list->front().since <= began - period && now() - began < 20ms) judge(list->front());
  }
  const bool out_of_time = now() - began >= 20ms;
  if (batch_is_due()) swap_batch();
  return out_of_time || batch_is_due();
}

void PrivateWatcher::swap_batch() {
  while (!unchanged_.empty() && !batch_.is_full()) {
    Watch& watch = unchanged_.front();
    unchanged_.pop_front();
    batch_.add(watch);
  }
  batch_.run(file_backed_);
}

void PrivateWatcher::abandon() {
  for (WatchList* list : {&anonymous_, &file_backed_, &unchanged_}) {
    while (!list->empty()) state_.end_watch(list->front().span);
  }
}

}  // namespace stanch
