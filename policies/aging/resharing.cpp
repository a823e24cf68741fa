#include "policies/aging/resharing.h"

#include "uffd/heap_access.h"

namespace stanch {
namespace {

/// A search that finds nothing is not repeated for this many times as long.
constexpr int kRestFactor = 4;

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
    const bool is_short = state_.conditions.excess() != 0;
    if (!is_short && !disk.is_unshared(run)) continue;
    // Only the pagemap tells exactly which pages are copies.
    const std::optional<Residency> pages = state_.observer.read_pagemap(run.range);
    const size_t copies = pages ? pages->written().count() : span.age.private_pages;
    const bool is_in_place = pages && disk.is_unshared(run);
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

bool Resharing::write(Job& job, const Pause& pause) {
  Run& run = job.span->run;
  if (!suits(*job.span) || Pause::is_in_use(run.range) || (job.is_in_place && !state_.disk.is_unshared(run)))
    return false;
  const std::optional<Residency> pages = state_.observer.read_pagemap(run.range);
  if (job.is_in_place && !pages) return false;
  Transfer transfer{job.segment, run.range, run.range.begin,
                    job.is_in_place ? pages->written() : job.span->live_pages()};
  if (!may_read(run, transfer.pages, pause.pass())) return false;
  job.has_written = !transfer.pages.empty();
  if (job.has_written) Writer::write_to_cache(transfer);
  return transfer.error == 0;
}

void Resharing::map_shared(std::span<Job> row) {
  if (row.empty()) return;
  std::byte* begin = row.front().span->run.range.begin;
  const PageRange range{begin, static_cast<size_t>(row.back().span->run.range.end() - begin)};
  Staging staging = row.front().segment->stage(range, Sharing::kShared);
  if (!staging || !staging.install(range)) return;
  for (Job& job : row) {
    job.is_in_place ? job.span->run.mark_shared() : state_.disk.rebind(job.span->run, job.segment, Sharing::kShared);
    job.is_done = true;
  }
}

void Resharing::move_all(const Pause& pause) {
  state_.disk.refresh_lineage();  // The host may have forked since the plan was made.
  Job* first = jobs_.begin();
  Job* job = first;
  for (; job != jobs_.end() && (job == jobs_.begin() || !pause.is_overdue()); ++job) {
    // What has been written is in RAM twice until its row is mapped.
    const bool extends_row = job != first && job->segment == first->segment && !job[-1].has_written &&
                             job->span->run.range.begin == job[-1].span->run.range.end();
    if (!extends_row) map_shared({std::exchange(first, job), job});
    if (!write(*job, pause)) map_shared({std::exchange(first, job + 1), job});
  }
  map_shared({first, job});
}

void Resharing::conclude(const Job& job) {
  Span& span = *job.span;
  if (!job.is_done) return job.is_in_place ? void() : job.segment->vacate_unused(span.run.range);
  count(Counter::kResharedBytes, span.run.range.size);
  if (job.has_written) job.segment->start_writing(span.run.range);
  state_.note_copies(span, 0);
  state_.note_stranded(span, 0);
  // A settled span counts as safe on the disk, which it is again only after a write-back.
  if (span.age.watch != nullptr || (job.has_written && span.age.stage == Age::Stage::kSettled))
    state_.stay(span, Stay::kInterrupted);
}

bool Resharing::step() {
  if (!state_.conditions.is_exposed() || now() < resting_until_) return false;
  const Duration began = read_clock(CLOCK_THREAD_CPUTIME_ID);
  // Between short pauses, a host that is making copies would get ahead.
  const bool is_vital = state_.conditions.is_desperate() || state_.conditions.host_faults;
  const Pause::Need need = is_vital ? Pause::Need::kVital : Pause::Need::kUrgent;
  if (state_.may_share() && state_.disk.is_accepting(now()) && pauses_.can_pause(need)) plan();
  std::ranges::sort(jobs_, {}, [](const Job& job) { return job.span->run.range.begin; });
  if (!jobs_.empty()) {
    if (const Pause pause(need); pause && !state_.survey.has_writers_despite(pause)) move_all(pause);
    state_.disk.note_change();
  }
  for (const Job& job : jobs_) conclude(job);
  const bool has_moved = std::ranges::any_of(jobs_, &Job::is_done);
  jobs_.clear();
  if (!has_moved) resting_until_ = now() + kRestFactor * (read_clock(CLOCK_THREAD_CPUTIME_ID) - began);
  return has_moved;
}

}  // namespace stanch
