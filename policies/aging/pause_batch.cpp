#include "policies/aging/pause_batch.h"

#include "base/aging_parameters.h"
#include "base/log.h"
#include "base/options.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

/// Between pauses, so that the host gets most of the time even in a burst.
constexpr Duration kRest = 3ms;

/// What it takes to stop one thread and let it go again, while all the others wait.
constexpr Duration kCostPerThread = 160us;
constexpr size_t kWorthMentioning = 16 * kMiB;

constinit log::Once say_cannot_pause;

/// Less private memory than this does not pay for a pause. Four times as much does not wait for more to share one.
size_t worth_a_pause() {
  return std::max(kMiB, Pause::threads().size() * (kCostPerThread / parameters::kRefundPerPage) * kPageSize);
}

/// Moving a whole run, to rid it of private pages, must gain a fair share of it.
bool is_worth_moving(const Span& span, const PageSet& own) {
  return !span.run.file_backed || own.count() > span.live_pages().count() / 8;
}

}  // namespace

bool PauseBatch::can_pause(Pause::Need need) {
  Look& look = looks_[static_cast<size_t>(need)];
  if (now() >= look.valid_until) {
    const Time began = now();
    look.obstacle = state_.survey.has_writers_now()
                        ? "the program has asynchronous I/O under way or pinned memory, or /proc is missing"
                        : Pause::obstacle(need);
    if (!look.obstacle) look.obstacle = Pause::obstacle_in_kernel();
    look.valid_until =
        now() + std::max<Duration>({std::min<Duration>(options.stale / 8, 20ms), 2ms, (now() - began) * 50});
  }
  return !look.obstacle && (need == Pause::Need::kVital || now() >= resting_until_);
}

std::optional<Pause::Need> PauseBatch::need_for(bool merging) const {
  if (state_.conditions.excess() != 0)
    return state_.conditions.is_desperate() ? Pause::Need::kVital : Pause::Need::kUrgent;
  const bool pays = merging || state_.stranded_pages * kPageSize >= worth_a_pause();
  return pays ? std::optional(Pause::Need::kWorthwhile) : std::nullopt;
}

bool PauseBatch::asks_for_pause(bool merging) {
  const std::optional<Pause::Need> need = need_for(merging);
  if (!need) return false;
  if (can_pause(*need)) {
    need_ = std::max(need_, *need);
    return true;
  }
  // Threads come and go in their calls, so one refusal means little.
  const std::optional<std::string_view> obstacle = looks_[static_cast<size_t>(*need)].obstacle;
  if (++refusals_in_a_row_ >= 16 && state_.stranded_pages * kPageSize >= kWorthMentioning && has_seen_leak_)
    say_cannot_pause("pages that need a pause to leave RAM stay there: ",
                     obstacle.value_or("the program's threads could not be stopped unnoticed"));
  return false;
}

bool PauseBatch::plan_merge_of(Job& job) {
  Span& span = *job.span;
  job.merge = plan_merge(state_, span, {});
  if (!job.merge) return false;
  read_in(span.run, job.merge->live_pages());
  const bool readable = may_read(span.run, job.merge->live_pages(), gate::Pass());
  job.ready = readable && job.merge->copy_from(span.run.range.begin);
  bytes_ += span.run.range.size;
  return true;
}

bool PauseBatch::plan_rewrite_of(Job& job, const PageSet& own) {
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

void PauseBatch::add(Watch& watch) {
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
  if (watch.own.empty()) return state_.settle(span, span.age.pages_in_memory);
  state_.stay(span, state_.disk.is_accepting(now()) ? Stay::kNoPause : Stay::kNoDisk);
}

void PauseBatch::take(Watch& watch) {
  Span& span = watch.span;
  const Run& run = span.run;
  state_.note_stranded(span, watch.own.count());
  has_seen_leak_ = has_seen_leak_ || span.pool->is_proved_cold || state_.conditions.excess() != 0;
  // A span that was born in a file has not been spilled while most of its pages are private copies.
  if (run.file_backed &&
      (run.segment == nullptr || run.spilled || span.age.private_pages <= span.live_pages().count() / 2))
    state_.note_spill(span, watch.unmapped.count());
  if (watch.own.empty() && !is_worth_merging(span)) return state_.settle(span, span.age.pages_in_memory);
  watch.since = now();
  queue_.push_back(watch);
}

/// A batch is in RAM twice until it is swapped.
size_t PauseBatch::batch_bytes() const {
  const double affordable = state_.conditions.share * static_cast<double>(state_.conditions.headroom) / 4;
  return std::min(state_.batch_bytes, static_cast<size_t>(affordable));
}

bool PauseBatch::is_due() const {
  size_t bytes = 0;
  for (const Watch& watch : queue_) {
    bytes += watch.own.empty() ? watch.span.run.range.size : watch.own.count() * kPageSize;
    if (bytes >= 4 * worth_a_pause() || state_.conditions.excess() != 0) return true;
  }
  // A little is allowed to wait longer, so that pauses stay rare.
  return bytes != 0 &&
         now() - queue_.front().since >= (bytes >= worth_a_pause() / 4 ? options.stale / 4 : options.stale * 4);
}

bool PauseBatch::step() {
  if (!is_due()) return false;
  // A batch is written before its pause, so after a failure an empty pause shows first whether that would be in vain.
  if (const auto need = need_for(true); failed_batches_ != 0 && can_pause(*need) && !Pause(*need)) note_failure();
  while (!queue_.empty() && !jobs_.full() && (jobs_.empty() || bytes_ < batch_bytes()) &&
         mapped_bytes_ <= state_.survey.spare_address_space()) {
    Watch& watch = queue_.front();
    queue_.pop_front();
    add(watch);
  }

  const Time began = now();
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
  if (bytes_ != 0) state_.note_write(bytes_, now() - began);
  swap_in_pauses();
  for (Job& job : jobs_) job.merge ? conclude_merge(state_, *job.span, *job.merge) : conclude_rewrite(job);
  jobs_.clear();
  bytes_ = mapped_bytes_ = 0;
  need_ = {};
  return is_due();
}

void PauseBatch::note_failure() {
  failed_batches_ = std::min(failed_batches_ + 1, 6U);
  resting_until_ =
      now() + rule::watch_length(rule::Backing::kAnonymous, state_.conditions) * (1U << failed_batches_) / 2;
}

void PauseBatch::swap_in_pauses() {
  Job* next = std::ranges::find(jobs_, true, &Job::ready);
  for (int failures = 0; next != jobs_.end();) {
    const Time turn_began = now();
    Duration rest = kRest;
    if (state_.survey.has_writers_now()) return;
    if (const Pause pause(need_); pause && !state_.survey.has_writers_despite(pause)) {
      do {
        if (!next->merge) next->rewrite.swap(state_.disk, pause);
        if (!next->merge || next->merge->swap_paused(pause))
          next = std::ranges::find(next + 1, jobs_.end(), true, &Job::ready);
      } while (next != jobs_.end() && !pause.is_overdue());
      failed_batches_ = refusals_in_a_row_ = 0;
      // The host also runs while the next pause is prepared, so that counts as rest. began() is zero if it has no
      // thread.
      rest -= std::max(pause.began(), turn_began) - turn_began;
    } else if (++failures == 8 || now() - turn_began > 200ms || !options.pause) {
      return note_failure();
    }
    if (next != jobs_.end()) sleep_for(rest);
  }
}

void PauseBatch::conclude_rewrite(Job& job) {
  Span& span = *job.span;
  if (!job.rewrite.finish(state_.disk)) return state_.stay(span, failed_batches_ != 0 ? Stay::kNoPause : Stay::kInUse);
  const size_t pages = job.rewrite.transfer().pages.count();
  state_.frames.forget(span.run);
  span.run.note_use(pages);
  state_.note_spill(span, pages);
  state_.note_stranded(span, 0);
  state_.note_copies(span, 0);
  // The watch may have seen only writes, so the span settles after another, which shows whether it is being read.
  span.age.pages_in_memory = static_cast<uint16_t>(pages);
  span.age.stays_since = {};
  state_.stay(span, Stay::kInterrupted);
}

}  // namespace stanch
