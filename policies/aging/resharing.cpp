#include "policies/aging/resharing.h"

#include "uffd/heap_access.h"

namespace stanch {
namespace {

/// A search that finds nothing is not repeated for this many times as long.
constexpr int kRestFactor = 10;

}  // namespace

bool Resharing::suits(const Span& span) const {
  const Run& run = span.run;
  const bool is_plain = run.merged == Merged::kNo && !run.is_anonymous_again && !run.is_unmapped && !span.is_spent;
  // A span that was made private for its writes has headroom set aside.
  return !run.shared && is_plain && may_share(run) && !span.pool->stays_private &&
         (!span.age.is_promised || state_.conditions.is_desperate());
}

void Resharing::plan() {
  Disk& disk = state_.disk;
  disk.refresh_lineage();
  size_t bytes_to_write = 0;
  for (Span& span : state_.file_backed) {
    if (jobs_.full() || bytes_to_write >= state_.batch_bytes) return;
    if (!suits(span)) continue;
    Run& run = span.run;
    // Only the pagemap tells exactly which pages are copies.
    const std::optional<Residency> pages = state_.observer.read_pagemap(run.range);
    const size_t copies = pages ? pages->written().count() : span.age.private_pages;
    const bool is_in_place = pages && disk.is_unshared(run);
    const bool is_short = state_.conditions.excess() != 0;
    // Moving to other blocks takes a copy of the whole span, so it must free a fair share of it.
    if (is_in_place ? !is_short && copies > run.range.pages() / 2 : !is_short || copies <= run.range.pages() / 8)
      continue;
    if (!state_.survey.take_mappings(2)) return;

    int error = 0;
    Segment* segment = is_in_place ? run.segment : disk.reserve_for_sharing(run.range, error);
    if (is_in_place) error = disk.reserve_again(run);
    if (error != 0 || segment == nullptr) return;
    if (!is_in_place) read_in(run, PageSet::first(run.range.pages()));

    bytes_to_write += is_in_place ? copies * kPageSize : run.range.size;
    jobs_.push_back({&span, segment, is_in_place});
  }
}

void Resharing::move(Job& job, const Pause& pause) {
  Run& run = job.span->run;
  if (!suits(*job.span) || Pause::is_in_use(run.range) || (job.is_in_place && !state_.disk.is_unshared(run))) return;
  const std::optional<Residency> pages = state_.observer.read_pagemap(run.range);
  if (job.is_in_place && !pages) return;
  Transfer transfer{job.segment, run.range, run.range.begin,
                    job.is_in_place ? pages->written() : job.span->live_pages()};
  if (!may_read(run, transfer.pages, pause.pass())) return;
  job.has_written = !transfer.pages.empty();
  Writer::write_to_cache(transfer);
  Staging staging = transfer.error == 0 ? job.segment->stage(run.range, Sharing::kShared) : Staging();
  job.is_done = staging && staging.install(run.range);
  if (job.is_done) job.is_in_place ? run.mark_shared() : state_.disk.rebind(run, job.segment, Sharing::kShared);
}

void Resharing::conclude(const Job& job) {
  Span& span = *job.span;
  if (!job.is_done) return job.is_in_place ? void() : job.segment->vacate_unused(span.run.range);
  count(Counter::kResharedBytes, span.run.range.size);
  job.segment->start_writing(span.run.range);
  state_.note_copies(span, 0);
  state_.note_stranded(span, 0);
  // A settled span counts as safe on the disk, which it is again only after a write-back.
  if (span.age.watch != nullptr || (job.has_written && span.age.stage == Age::Stage::kSettled))
    state_.stay(span, Stay::kInterrupted);
}

bool Resharing::step() {
  if (!state_.conditions.is_exposed() || now() < resting_until_) return false;
  const Time began = now();
  const Pause::Need need = state_.conditions.is_desperate() ? Pause::Need::kVital : Pause::Need::kUrgent;
  if (state_.may_share() && state_.disk.is_accepting(began) && pauses_.can_pause(need)) plan();

  const Job* reached = jobs_.begin();
  if (!jobs_.empty()) {
    if (const Pause pause(need); pause && !state_.survey.has_writers_despite(pause)) {
      state_.disk.refresh_lineage();  // The host may have forked since the plan was made.
      for (Job& job : jobs_) {
        move(job, pause);
        if (reached = &job + 1, pause.is_overdue()) break;
      }
    }
  }
  for (const Job& job : jobs_) conclude(job);
  const bool has_moved = std::ranges::any_of(jobs_.begin(), reached, &Job::is_done);
  jobs_.clear();
  state_.disk.note_change();
  if (!has_moved) resting_until_ = now() + kRestFactor * (now() - began);
  return has_moved;
}

}  // namespace stanch
