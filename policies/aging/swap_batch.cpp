#include "policies/aging/swap_batch.h"

#include "base/log.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

/// Between pauses, so that the host gets most of the time even in a burst.
constexpr Duration kRest = 3ms;

constinit log::Once say_cannot_pause;

/// Moving a whole run, to rid it of private pages, must gain a fair share of it.
bool is_worth_moving(const Span& span, const PageSet& own) {
  return !span.run.file_backed || own.count() > span.live_pages().count() / 8;
}

}  // namespace

bool SwapBatch::can_pause() {
  if (now() < next_check_) return pause_possible_;
  const std::optional<std::string_view> obstacle =
      ledger_.survey.has_background_writers()
          ? "the program uses io_uring, asynchronous I/O or pinned memory, or /proc is missing"
          : Pause::obstacle(monitor_id_);
  pause_possible_ = !obstacle;
  // Threads block signals for an instant when they start and exit, so one sighting means little.
  obstacles_in_a_row_ = obstacle ? obstacles_in_a_row_ + 1 : 0;
  if (obstacles_in_a_row_ == 8) say_cannot_pause("pages that need a pause to leave RAM stay there: ", *obstacle);
  next_check_ = now() + std::max<Duration>(options.stale / 8, 2ms);
  return pause_possible_;
}

bool SwapBatch::plan_merge_of(Job& job) {
  Span& span = *job.span;
  job.merge = plan_merge(ledger_, span, {});
  if (!job.merge) return false;
  read_in(span.run, job.merge->live_pages());
  const bool readable = may_read(span.run, job.merge->live_pages(), gate::Pass());
  job.ready = readable && job.merge->copy_from(span.run.range.begin);
  bytes_ += span.run.range.size;
  return true;
}

bool SwapBatch::plan_rewrite_of(Job& job, const PageSet& own) {
  Span& span = *job.span;
  if (own.empty() || !ledger_.disk.is_accepting(now())) return false;
  const bool planned = job.rewrite.plan_in_place(ledger_.disk, span.run, own) ||
                       (is_worth_moving(span, own) && ledger_.survey.take_mappings(4) &&
                        job.rewrite.plan_whole(ledger_.disk, span.run, span.live_pages()));
  if (planned) bytes_ += job.rewrite.transfer().pages.count() * kPageSize;
  return planned;
}

void SwapBatch::add(Watch& watch) {
  Span& span = watch.span;
  Job& job = jobs_.push_back({&span, nullptr, {}, false});
  // Pages that writes have split off make a merged span worth merging again.
  if (span.run.merged != Merged::kNo && is_worth_moving(span, watch.own)) span.age.slots_when_merged = 0;
  if (can_pause() && ((is_worth_merging(span) && plan_merge_of(job)) || plan_rewrite_of(job, watch.own))) return;
  jobs_.pop_back();
  if (ledger_.may_offer_to_swap()) return offer_to_swap(ledger_, span, watch.own, false);
  ledger_.postpone(span, options.stale * (span.run.file_backed ? 8 : 1));
}

void SwapBatch::run(WatchList& spilled) {
  BoundedVector<Transfer*, kBatchSpans> transfers;
  for (Job& job : jobs_) {
    if (!job.merge) transfers.push_back(&job.rewrite.transfer());
  }
  Writer::write_cached({transfers.begin(), transfers.size()});
  // An error from a sync is reported once, but concerns every write to that file.
  bool synced = true;
  for (Job& job : jobs_) synced = synced && (!job.merge || job.merge->sync());
  for (Job& job : jobs_)
    job.ready = job.merge ? job.ready && synced && job.merge->prepare_for_pause() : job.rewrite.prepare();

  swap_in_pauses();
  for (Job& job : jobs_) job.merge ? conclude_merge(ledger_, *job.span, *job.merge) : conclude_rewrite(job, spilled);
  jobs_.clear();
  bytes_ = 0;
}

void SwapBatch::swap_in_pauses() {
  Job* next = std::ranges::find(jobs_, true, &Job::ready);
  for (int failures = 0; next != jobs_.end();) {
    const Time turn_began = now();
    Duration rest = kRest;
    if (ledger_.survey.has_background_writers()) return;
    if (const Pause pause(monitor_id_); pause && !Survey::has_pinned_pages()) {
      do {
        if (!next->merge) next->rewrite.swap(pause);
        if (!next->merge || next->merge->swap_paused(pause))
          next = std::ranges::find(next + 1, jobs_.end(), true, &Job::ready);
      } while (next != jobs_.end() && !pause.is_overdue());
      failed_batches_ = 0;
      // Preparing for the next one will take as long. With no thread left to stop, a pause has no beginning.
      rest -= std::max(pause.began(), turn_began) - turn_began;
    } else if (++failures == 6 || !options.pause) {
      // The disk write was for nothing, so the next attempt waits longer.
      failed_batches_ = std::min(failed_batches_ + 1, 6U);
      next_check_ = now() + options.stale * (1U << failed_batches_) / 2;
      pause_possible_ = false;
      return;
    }
    if (next != jobs_.end()) sleep_for(rest);
  }
}

void SwapBatch::conclude_rewrite(Job& job, WatchList& spilled) {
  Span& span = *job.span;
  if (!job.rewrite.finish(ledger_.disk)) return ledger_.postpone(span, options.stale * (1U << failed_batches_));
  ledger_.frames.forget(span.run);
  ledger_.note_spill(span, 0);
  Watch& watch = *span.age.watch;
  watch.unmapped = job.rewrite.transfer().pages - job.rewrite.kept();
  watch.own = {};
  watch.since = now();
  watch.just_swapped = true;
  spilled.push_back(watch);
}

}  // namespace stanch
