#include "policies/aging/pagemap_route.h"

#include "base/log.h"
#include "policies/aging/fingerprint.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

// What a wrong guess costs for each page: a share of a pause, a disk write and the faults that map it in again; or
// only the faults, if it was on disk already; or only our own time, if its fingerprint gave it away.
constexpr Duration kSwapCostPerPage = 4us;
constexpr Duration kRemapCostPerPage = 1us;
constexpr Duration kFingerprintCostPerPage = 500ns;

/// A batch is in RAM twice until it is swapped.
constexpr size_t kBatchBytes = 16 * kMiB;
constexpr size_t kWorthAPause = 8 * kMiB;

constinit log::Once say_cannot_pause;

/// Rewriting a run whole, to rid it of private pages, must gain a fair share of it.
bool is_worth_moving(const Span& span, const PageSet& own) { return own.count() >= span.live_pages().count() / 8; }

}  // namespace

bool PagemapRoute::can_pause() {
  if (now() < next_check_) return pause_possible_;
  const std::optional<std::string_view> obstacle =
      ledger_.survey.has_background_writers()
          ? "the program uses io_uring, asynchronous I/O or pinned memory, or /proc is missing"
          : Pause::obstacle(monitor_id_);
  pause_possible_ = !obstacle;
  // Threads block signals for an instant when they start and exit, so one sighting means little.
  obstacles_in_a_row_ = obstacle ? obstacles_in_a_row_ + 1 : 0;
  if (obstacles_in_a_row_ == 8) say_cannot_pause("pages that need a pause to be spilled stay in RAM: ", *obstacle);
  next_check_ = now() + std::max<Duration>(options.stale / 8, 2ms);
  return pause_possible_;
}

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
  if (!run.file_backed && !can_pause()) return ledger_.postpone(span, options.stale / 2);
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

  const bool mostly_touched = touched > (watch.own | watch.unmapped).count() / 2;
  if (!unchanged.empty() && !mostly_touched && !watch.just_swapped) {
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
    if ((pages += watch.own.count()) * kPageSize >= kWorthAPause) return true;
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
  if (batch_is_due()) rewrite_batch();
  return out_of_time || batch_is_due();
}

void PagemapRoute::rewrite_batch() {
  BoundedVector<Transfer*, kBatchSpans> transfers;
  for (size_t bytes = 0; !unchanged_.empty() && !jobs_.full() && bytes < kBatchBytes;) {
    Watch& watch = unchanged_.front();
    Span& span = watch.span;
    watch.hook.unlink();
    Job& job = jobs_.push_back({&span, {}, false});
    const bool planned =
        can_pause() && ledger_.disk.is_accepting(now()) &&
        (job.rewrite.plan_in_place(ledger_.disk, span.run, watch.own) ||
         ((!span.run.file_backed || is_worth_moving(span, watch.own)) && ledger_.survey.take_mappings(4) &&
          job.rewrite.plan_whole(ledger_.disk, span.run, span.live_pages())));
    if (planned) {
      bytes += transfers.push_back(&job.rewrite.transfer())->pages.count() * kPageSize;
    } else {
      jobs_.pop_back();
      ledger_.postpone(span, options.stale * (span.run.file_backed ? 8 : 1));
    }
  }

  Writer::write_cached({transfers.begin(), transfers.size()});
  for (Job& job : jobs_) job.ready = job.rewrite.prepare();
  swap_in_pauses();
  for (Job& job : jobs_) {
    if (job.rewrite.finish(ledger_.disk)) {
      watch_for_reads(*job.span, job.rewrite);
    } else {
      ledger_.postpone(*job.span, options.stale * (1U << failed_batches_));
    }
  }
  jobs_.clear();
}

void PagemapRoute::swap_in_pauses() {
  Job* next = std::ranges::find(jobs_, true, &Job::ready);
  for (int failures = 0; next != jobs_.end();) {
    if (ledger_.survey.has_background_writers()) return;
    if (const Pause pause(monitor_id_); pause && !Survey::has_pinned_pages()) {
      do {
        next->rewrite.swap(pause);
        next = std::ranges::find(next + 1, jobs_.end(), true, &Job::ready);
      } while (next != jobs_.end() && !pause.is_overdue());
      failed_batches_ = 0;
    } else if (++failures == 6 || !options.pause) {
      // The disk write was for nothing, so the next attempt waits longer.
      failed_batches_ = std::min(failed_batches_ + 1, 6U);
      next_check_ = now() + options.stale * (1U << failed_batches_) / 2;
      pause_possible_ = false;
      return;
    }
    if (next != jobs_.end()) sleep_for(3ms);  // The host gets most of the time even in a burst.
  }
}

void PagemapRoute::watch_for_reads(Span& span, Rewrite& rewrite) {
  Watch& watch = *span.age.watch;
  watch.unmapped = rewrite.transfer().pages - rewrite.kept();
  watch.own = {};
  watch.since = now();
  watch.just_swapped = true;
  file_backed_.push_back(watch);
  ledger_.note_spill(span, 0);
}

void PagemapRoute::abandon() {
  for (WatchList* list : {&anonymous_, &file_backed_, &unchanged_}) {
    while (!list->empty()) ledger_.end_watch(list->front().span);
  }
}

}  // namespace stanch
