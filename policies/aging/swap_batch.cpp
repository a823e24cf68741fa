#include "policies/aging/swap_batch.h"

#include "base/log.h"
#include "base/options.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

/// Between pauses, so that the host gets most of the time even in a burst.
constexpr Duration kRest = 3ms;

/// Less private memory than this is left in RAM. Any leak has some, from before the keeper started.
constexpr size_t kWorthMoving = 4 * kMiB;
constexpr size_t kWorthMentioning = 16 * kMiB;

constinit log::Once say_cannot_pause;

/// Moving a whole run, to rid it of private pages, must gain a fair share of it.
bool is_worth_moving(const Span& span, const PageSet& own) {
  return !span.run.file_backed || own.count() > span.live_pages().count() / 8;
}

}  // namespace

bool SwapBatch::can_pause(Pause::Need need) {
  Look& look = looks_[static_cast<size_t>(need)];
  if (now() >= look.valid_until) {
    const Time began = now();
    look.obstacle = state_.survey.has_background_writers()
                        ? "the program uses io_uring, asynchronous I/O or pinned memory, or /proc is missing"
                        : Pause::obstacle(need);
    look.valid_until = now() + std::max<Duration>({pressure::period() / 8, 2ms, (now() - began) * 50});
  }
  return !look.obstacle && now() >= resting_until_;
}

std::optional<Pause::Need> SwapBatch::need_for(bool merging) const {
  const bool is_worth_moving = state_.stranded_pages * kPageSize >= kWorthMoving;
  if (is_worth_moving && pressure::is_short()) return Pause::Need::kUrgent;
  if (merging && !state_.disk.is_accepting(now())) return Pause::Need::kWorthwhile;
  return merging || is_worth_moving ? std::optional(Pause::Need::kOptional) : std::nullopt;
}

bool SwapBatch::asks_for_pause(bool merging) {
  const std::optional<Pause::Need> need = need_for(merging);
  if (!need) return false;
  if (can_pause(*need)) {
    need_ = std::max(need_, *need);
    return true;
  }
  // Threads come and go in their calls, so one refusal means little.
  const std::optional<std::string_view> obstacle = looks_[static_cast<size_t>(*need)].obstacle;
  if (++refusals_in_a_row_ >= 16 && state_.stranded_pages * kPageSize >= kWorthMentioning)
    say_cannot_pause("pages that need a pause to leave RAM stay there: ",
                     obstacle.value_or("the program's threads could not be stopped unnoticed"));
  return false;
}

bool SwapBatch::plan_merge_of(Job& job) {
  Span& span = *job.span;
  job.merge = plan_merge(state_, span, {});
  if (!job.merge) return false;
  read_in(span.run, job.merge->live_pages());
  const bool readable = may_read(span.run, job.merge->live_pages(), gate::Pass());
  job.ready = readable && job.merge->copy_from(span.run.range.begin);
  bytes_ += span.run.range.size;
  return true;
}

bool SwapBatch::plan_rewrite_of(Job& job, const PageSet& own) {
  Span& span = *job.span;
  if (own.empty() || !state_.disk.is_accepting(now()) || !asks_for_pause(false)) return false;
  // Shared, the span needs no further pause, but it must move to blocks of its own for that.
  const Sharing sharing = state_.sharing_for(span);
  const auto plan_whole = [&] {
    return is_worth_moving(span, own) && state_.survey.take_mappings(4) &&
           job.rewrite.plan_whole(state_.disk, span.run, span.live_pages(), sharing);
  };
  const auto plan_in_place = [&] { return job.rewrite.plan_in_place(state_.disk, span.run, own); };
  const bool planned = sharing == Sharing::kShared ? plan_whole() || plan_in_place() : plan_in_place() || plan_whole();
  if (planned) bytes_ += job.rewrite.transfer().pages.count() * kPageSize;
  return planned;
}

void SwapBatch::add(Watch& watch) {
  Span& span = watch.span;
  Job& job = jobs_.push_back({&span, nullptr, {}, false});
  // Pages that writes have split off make a merged span worth merging again.
  if (span.run.merged != Merged::kNo && is_worth_moving(span, watch.own)) span.age.slots_when_merged = 0;
  if ((is_worth_merging(span) && asks_for_pause(true) && plan_merge_of(job)) || plan_rewrite_of(job, watch.own)) {
    mapped_bytes_ += 2 * span.run.range.size;
    return;
  }
  jobs_.pop_back();
  if (state_.may_offer_to_swap()) return offer_to_swap(state_, span, watch.own, false);
  if (watch.own.empty()) return state_.found_stale(span, span.age.pages_in_memory);
  // It is looked at less and less often, unless there is enough for a pause and only the moment was wrong.
  if (!need_for(false) || refusals_in_a_row_ > 64) span.age.back_off();
  state_.postpone(span, pressure::period() / 2 + span.age.backoff_delay());
}

void SwapBatch::run(WatchList& spilled) {
  BoundedVector<Transfer*, kBatchSpans> transfers;
  for (Job& job : jobs_) {
    if (!job.merge) transfers.push_back(&job.rewrite.transfer());
  }
  state_.writer.write({transfers.begin(), transfers.size()}, Writer::Caching::kKeep);
  // An error from a sync is reported once, but concerns every write to that file.
  bool synced = true;
  for (Job& job : jobs_) synced = synced && (!job.merge || job.merge->sync());
  for (Job& job : jobs_)
    job.ready = job.merge ? job.ready && synced && job.merge->prepare_for_pause() : job.rewrite.prepare();

  swap_in_pauses();
  for (Job& job : jobs_) job.merge ? conclude_merge(state_, *job.span, *job.merge) : conclude_rewrite(job, spilled);
  jobs_.clear();
  bytes_ = mapped_bytes_ = 0;
  need_ = {};
}

void SwapBatch::swap_in_pauses() {
  Job* next = std::ranges::find(jobs_, true, &Job::ready);
  for (int failures = 0; next != jobs_.end();) {
    const Time turn_began = now();
    Duration rest = kRest;
    if (state_.survey.has_background_writers()) return;
    if (const Pause pause(need_); pause && !state_.survey.has_writers_despite(pause)) {
      do {
        if (!next->merge) next->rewrite.swap(state_.disk, pause);
        if (!next->merge || next->merge->swap_paused(pause))
          next = std::ranges::find(next + 1, jobs_.end(), true, &Job::ready);
      } while (next != jobs_.end() && !pause.is_overdue());
      failed_batches_ = refusals_in_a_row_ = 0;
      // Preparing for the next one will take as long. With no thread left to stop, a pause has no beginning.
      rest -= std::max(pause.began(), turn_began) - turn_began;
    } else if (++failures == 8 || now() - turn_began > 200ms || !options.pause) {
      // The disk write was for nothing, so the next attempt waits longer.
      failed_batches_ = std::min(failed_batches_ + 1, 6U);
      resting_until_ = now() + pressure::period() * (1U << failed_batches_) / 2;
      return;
    }
    if (next != jobs_.end()) sleep_for(rest);
  }
}

void SwapBatch::conclude_rewrite(Job& job, WatchList& spilled) {
  Span& span = *job.span;
  if (!job.rewrite.finish(state_.disk)) return state_.postpone(span, pressure::period() * (1U << failed_batches_));
  state_.frames.forget(span.run);
  span.run.note_use(job.rewrite.transfer().pages.count());
  state_.note_spill(span, 0);
  state_.note_stranded(span, 0);
  if (span.run.shared) {
    // Only writes have been watched so far, so it needs a watch for reads too.
    span.age.pages_in_memory = static_cast<uint16_t>(job.rewrite.transfer().pages.count());
    return state_.postpone(span, {});
  }
  Watch& watch = *span.age.watch;
  watch.unmapped = job.rewrite.transfer().pages - job.rewrite.kept();
  watch.own = {};
  watch.since = now();
  watch.just_swapped = true;
  spilled.push_back(watch);
}

}  // namespace stanch
