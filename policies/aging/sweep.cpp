#include "policies/aging/sweep.h"

#include <sys/resource.h>

#include "base/counters.h"
#include "policies/aging/sparse.h"
#include "policies/heap/heap.h"

namespace stanch {
namespace {

using Stage = Age::Stage;

// What the host pays for a page that comes back alone, and for one that is read ahead or still cached.
constexpr Duration kColdFaultCost = 100us;
constexpr Duration kReadAheadCost = 5us;

}  // namespace

bool Sweep::step(bool may_merge_shared) {
  const Time began = now();
  const Duration since_last = began - std::exchange(last_step_, began);
  if (state_.file_backed.empty()) return false;

  // A page comes back only through a fault, so a host that has taken none needs no looking at.
  rusage process{};
  rusage keeper{};
  const bool counted =
      sys::call(SYS_getrusage, RUSAGE_SELF, &process) && sys::call(SYS_getrusage, RUSAGE_THREAD, &keeper);
  // The first touch of a shared page is a major fault too, but reads nothing.
  const long major_faults = process.ru_majflt - keeper.ru_majflt;
  const long sectors_read = process.ru_inblock - keeper.ru_inblock;
  const bool has_read =
      std::exchange(sectors_read_, sectors_read) != sectors_read || !counted || counter(Counter::kSharedBytes) == 0;
  const long waits = has_read ? major_faults - major_faults_ : 0;
  major_faults_ = major_faults;
  const long faults = major_faults + process.ru_minflt - keeper.ru_minflt;
  if (std::exchange(faults_, faults) != faults || !counted) ++fault_epoch_;
  // A host that waits for the disk much of the time has nothing to lose by our hurry.
  if (waits != 0 || !counted) last_major_fault_ = began;
  stalling_ = waits * kColdFaultCost * 4 > since_last;

  const Time deadline = began + std::min<Duration>(stalling_ ? since_last : since_last / 100, 10ms);
  const Span* last = &state_.file_backed.back();
  for (bool lap_done = false; !lap_done;) {
    Span& span = state_.file_backed.front();
    lap_done = &span == last || now() >= deadline;
    state_.file_backed.pop_front();
    state_.file_backed.push_back(span);
    visit(span, may_merge_shared);
  }
  if (readahead_.close_idle_windows()) ++fault_epoch_;
  return readahead_.is_active() || (stalling_ && began - last_return_ < 1s);
}

void Sweep::visit(Span& span, bool may_merge_shared) {
  Age& age = span.age;
  if (age.stage == Stage::kSettled && span.run.exempt) state_.postpone(span, {});
  look_for_returns(span);
  if (age.stage != Stage::kSettled) return;
  Disk::write_what_was_shared(span.run);
  const bool has_thinned = span.freed_count.load(std::memory_order_relaxed) != age.freed_count;
  if (has_thinned) state_.drop_dead_pages(span);
  if ((span.run.shared ? may_merge_shared : has_thinned) && is_worth_merging(span))
    state_.postpone(span, span.run.shared ? 0ns : pressure::period());
}

void Sweep::look_for_returns(Span& span) {
  Age& age = span.age;
  if (span.run.exempt || std::exchange(age.fault_epoch, fault_epoch_) == fault_epoch_) return;

  const size_t in_memory = state_.observer.in_memory(span.run).count();
  if (in_memory == 0) return;
  if (age.stage != Stage::kWatched) {
    const PageSet touched = state_.observer.touched(span.run);
    // In a settled span, a cached page that is not mapped was read ahead and not used. In any other it may be in use
    // behind a new mapping, which only the span's next watch can tell, so mapping it in is no return.
    const bool has_idle_cache = age.stage == Stage::kSettled && in_memory > touched.count();
    const uint16_t before = age.pages_in_memory;
    age.pages_in_memory = std::max(before, static_cast<uint16_t>(touched.count()));
    if (span.run.used_pages) span.run.note_use(touched.count());
    if (touched.count() > before) note_return(span, touched, touched.count() - before);
    if (has_idle_cache && !readahead_.is_active()) state_.observer.drop_unmapped(span.run, {});
  }
  drop_cache_behind_copies(span);
}

void Sweep::note_return(Span& span, const PageSet& touched, size_t pages) {
  last_return_ = now();
  count(Counter::kReturnedBytes, pages * kPageSize);
  span.pool->history.note_return(pages, span.age.strikes_when_spilled, last_return_);
  const bool read_ahead = readahead_.covers(span) || span.run.merged == Merged::kInMemory;
  const bool has_read_from_disk = last_return_ - last_major_fault_ < pressure::period() + 100ms;
  state_.budget.spend_on_returns((read_ahead || !has_read_from_disk ? kReadAheadCost : kColdFaultCost) * pages,
                                 128 * pressure::period());
  if ((stalling_ || read_ahead) && span.run.merged != Merged::kInMemory && Readahead::looks_scanned(span, touched))
    readahead_.follow(span);
  if (span.age.stage != Stage::kSettled) return;
  span.age.back_off();
  state_.end_watch(span);
  heap->give_back(span, last_return_ + span.age.backoff_delay() / 2, false);
}

/// A page that is written is copied, and the file's version stays cached behind it, so it would be in RAM twice.
void Sweep::drop_cache_behind_copies(Span& span) {
  Run& run = span.run;
  const std::optional<Residency> pages = state_.observer.read_pagemap(run.range);
  if (!pages) return;
  const auto copies = static_cast<uint16_t>(pages->own.count());
  const uint16_t before = std::exchange(span.age.private_pages, copies);
  if (before >= copies) return;
  span.pool->history.note_private_copies(copies - before);
  state_.frames.release(run, pages->own);
  PageObserver::drop_cache_behind(run, pages->own);
}

}  // namespace stanch
