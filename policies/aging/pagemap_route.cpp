#include "policies/aging/pagemap_route.h"

#include "policies/aging/fingerprint.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

// What a wrong guess costs for each page: a share of a pause, a disk write and the faults that map it in again; or
// only the faults, if it was on disk already; or only our own time, if its fingerprint gave it away.
constexpr Duration kSwapCostPerPage = 8us;
constexpr Duration kRemapCostPerPage = 1us;
constexpr Duration kFingerprintCostPerPage = 1us;

constexpr size_t kWorthAPause = 8 * kMiB;

}  // namespace

bool PagemapRoute::take_fingerprints(Watch& watch, const PageSet& pages) {
  if (pages.empty()) return true;
  const Run& run = watch.span.run;
  watch.fingerprints = static_cast<uint32_t*>(arena::allocate(run.range.pages() * sizeof(uint32_t)));
  const gate::Pass pass;
  if (watch.fingerprints == nullptr || !may_read(run, pages, pass)) return false;
  pages.for_each([&](size_t page) { watch.fingerprints[page] = fingerprint(run.range.page(page)); });
  watch.own = pages;
  return true;
}

PageSet PagemapRoute::unchanged_pages(const Watch& watch, const PageSet& pages) {
  PageSet unchanged;
  if (pages.empty()) return unchanged;
  const Run& run = watch.span.run;
  const gate::Pass pass;
  if (!may_read(run, pages, pass)) return unchanged;
  pages.for_each([&](size_t page) {
    if (fingerprint(run.range.page(page)) == watch.fingerprints[page]) unchanged.insert(page);
  });
  return unchanged;
}

void PagemapRoute::admit(Span& span) {
  const Run& run = span.run;
  if (!run.file_backed && !ledger_.may_offer_to_swap() && !batch_.can_pause())
    return ledger_.postpone(span, options.stale / 2);
  const std::optional<Residency> pages = ledger_.observer.look(run);
  if (!pages || (!run.file_backed && (pages->own.empty() || Ledger::is_shared_with_fork(span, *pages)))) {
    return ledger_.postpone(span, options.stale);
  }

  const Duration cost_if_hot = kSwapCostPerPage * pages->own.count() + kRemapCostPerPage * pages->read.count();
  Watch* watch = ledger_.begin_watch(span, Age::Stage::kFingerprinted, cost_if_hot);
  if (watch == nullptr || !take_fingerprints(*watch, pages->own)) return ledger_.postpone(span, options.stale / 2);
  ledger_.observer.unmap_keeping_cache(run, pages->read);
  watch->unmapped = pages->read;
  (run.file_backed ? file_backed_ : anonymous_).push_back(*watch);
}

void PagemapRoute::judge(Watch& watch) {
  Span& span = watch.span;
  const Run& run = span.run;
  const std::optional<Residency> pages = run.exempt ? std::nullopt : ledger_.observer.look(run);
  if (!pages) return ledger_.postpone(span, options.stale);
  const PageSet unchanged = unchanged_pages(watch, watch.own & pages->own);
  const size_t touched = ((pages->own | pages->read) - unchanged).count();
  const size_t resident = touched + unchanged.count();
  if (run.file_backed) {
    ledger_.observer.drop_unmapped(run, watch.unmapped);
    span.age.pages_in_memory = static_cast<uint16_t>(resident);
  }

  // Reading is no reason not to merge. Nor could it be told from old reads: the kernel will not page out a frame that
  // is mapped in twice.
  const bool merging = is_worth_merging(span);
  const bool mostly_touched =
      (merging ? (pages->own - unchanged).count() : touched) > (watch.own | watch.unmapped).count() / 2;
  if ((!unchanged.empty() || merging) && !mostly_touched && !watch.just_swapped) {
    watch.own = unchanged;
    watch.since = now();
    watch.hook.unlink();
    unchanged_.push_back(watch);
  } else if (mostly_touched || !run.file_backed) {
    const Duration per_page = watch.just_swapped ? kSwapCostPerPage
                              : run.file_backed  ? kRemapCostPerPage
                                                 : kFingerprintCostPerPage;
    ledger_.found_hot(span, per_page * touched);
  } else {
    ledger_.note_spill(span, (watch.unmapped - pages->own - pages->read).count());
    ledger_.found_stale(span, resident);
  }
}

bool PagemapRoute::batch_is_due() const {
  size_t pages = 0;
  for (const Watch& watch : unchanged_) {
    if ((pages += watch.own.empty() ? watch.span.run.range.pages() : watch.own.count()) * kPageSize >= kWorthAPause)
      return true;
  }
  // A little is allowed to wait longer, so that pauses stay rare.
  const Duration patience = pages * kPageSize >= kMiB / 4 ? options.stale / 2 : options.stale * 4;
  return !unchanged_.empty() && now() - unchanged_.front().since >= patience;
}

bool PagemapRoute::step() {
  const Time began = now();
  for (const auto& [list, period] : {std::pair{&file_backed_, options.stale}, {&anonymous_, options.stale / 2}}) {
    while (!list->empty() && list->front().since <= began - period && now() - began < 20ms) judge(list->front());
  }
  const bool out_of_time = now() - began >= 20ms;
  if (batch_is_due()) swap_batch();
  return out_of_time || batch_is_due();
}

void PagemapRoute::swap_batch() {
  while (!unchanged_.empty() && !batch_.is_full()) {
    Watch& watch = unchanged_.front();
    unchanged_.pop_front();
    batch_.add(watch);
  }
  batch_.run(file_backed_);
}

void PagemapRoute::abandon() {
  for (WatchList* list : {&anonymous_, &file_backed_, &unchanged_}) {
    while (!list->empty()) ledger_.end_watch(list->front().span);
  }
}

}  // namespace stanch
