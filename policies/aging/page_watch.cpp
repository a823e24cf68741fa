#include "policies/aging/page_watch.h"

#include <algorithm>

#include "base/aging_parameters.h"
#include "base/fork_times.h"
#include "policies/aging/sparse.h"
#include "uffd/heap_access.h"
#include "uffd/referenced.h"

namespace stanch::page_watch {
namespace {

/// Hashing a page takes the keeper's time, which the host loses if it has no processor to spare.
constexpr Duration kFingerprintCost = 1us;

Duration cost_of(size_t hashed, size_t mapped_again) {
  return kFingerprintCost * hashed + parameters::kCachedReturnCost * mapped_again;
}

std::optional<Stay> unmap_shared(KeeperState& state, Watch& watch) {
  const Run& run = watch.span.run;
  const std::optional<Residency> pages = state.observer.read_pagemap(run.range);
  watch.unmapped = pages ? pages->read : maybe_resident_pages(run.range);
  {
    const gate::Pass pass;
    if (!may_move(run, pass) || !run.shared) return Stay::kInterrupted;
    const auto advise = [&](int advice) {
      watch.unmapped.for_each_range(run.range, [&](PageRange range) { sys::advise(range, advice); });
    };
    // A container's working set would go on counting pages on the active list. Overflow is too young to be there.
    if (!state.conditions.overflows()) advise(MADV_COLD);
    advise(MADV_DONTNEED);
  }
  if (state.conditions.overflows()) run.segment->start_writing(run.range);
  return std::nullopt;
}

std::optional<Stay> mark_private(KeeperState& state, Watch& watch) {
  Span& span = watch.span;
  Run& run = span.run;
  // A span that was shared may have dirty pages, which the kernel would neither drop nor leave on the inactive list.
  if (!Disk::write_what_was_shared(run)) return Stay::kNoDisk;
  if (run.segment != nullptr && !run.spilled) run.note_use(resident_pages(run.range).count());
  const std::optional<Residency> pages = state.look(span);
  if (!pages) return Stay::kExempt;
  if (!run.file_backed && KeeperState::is_shared_with_fork(span, *pages)) return Stay::kForked;
  if (!run.file_backed && pages->own.empty()) return Stay::kUntouched;

  watch.own = pages->own;
  watch.unmapped = pages->read;
  if (!watch.take_fingerprints()) return Stay::kInterrupted;
  state.observer.unmap_keeping_cache(run, pages->read);
  watch.minds_reads = !run.file_backed && !is_worth_merging(span) &&
                      rule::minds_reads(KeeperState::facts_of(span), span.pool->record, state.conditions);
  if (watch.minds_reads) referenced::clear(run.range);
  return std::nullopt;
}

}  // namespace

std::optional<Stay> begin(KeeperState& state, Watch& watch) {
  const auto obstacle =
      watch.backing == rule::Backing::kShared ? unmap_shared(state, watch) : mark_private(state, watch);
  if (!obstacle) state.commit(watch, cost_of(watch.own.count(), watch.unmapped.count()));
  return obstacle;
}

void look_for_reads(KeeperState& state, std::span<Watch* const> watches) {
  Vector<referenced::Question> questions;
  for (const Watch* watch : watches) {
    if (watch->minds_reads && !watch->span.run.exempt && state.conditions.excess() == 0)
      questions.push_back({watch->span.run.range});
  }
  if (questions.empty()) return;
  std::ranges::sort(questions, {}, [](const referenced::Question& each) { return each.range.begin; });
  referenced::ask(questions, state.survey.mappings_for_merging());
  for (const referenced::Question& question : questions)
    span_of(question.range.begin)->age.watch->was_read = question.answer == referenced::Question::Answer::kTouched;
}

std::optional<rule::Observation> observe(KeeperState& state, Watch& watch) {
  Span& span = watch.span;
  const Run& run = span.run;
  if (run.exempt || run.shared != (watch.backing == rule::Backing::kShared)) return std::nullopt;
  if (run.shared) {
    // Without the pagemap, a touch shows only after the write-back, as a page that the kernel does not drop.
    const std::optional<Residency> pages = state.observer.read_pagemap(run.range);
    const size_t touched = pages ? pages->read.count() : 0;
    span.age.pages_in_memory = static_cast<uint16_t>(touched);
    return rule::Observation{.pages = span.live_pages().count(), .touched = touched, .cost = cost_of(0, touched)};
  }

  const std::optional<Residency> pages = state.look(span);
  if (!pages) return std::nullopt;
  const size_t watched = (watch.own | watch.unmapped).count();
  watch.own = watch.was_read ? PageSet() : watch.unchanged(watch.own & pages->own);
  const size_t written = (pages->own - watch.own).count();
  if (run.file_backed) {
    state.observer.keeps_cache() ? PageObserver::drop_cache_behind(run, pages->own)
                                 : state.observer.drop_unmapped(run, watch.unmapped);
    // Copies that a child shares keep the span from settling, since they may become ours to move.
    const PageSet lent = span.age.forked_since > fork_times::as_child.load() ? pages->shared : PageSet();
    span.age.pages_in_memory = static_cast<uint16_t>((pages->own | pages->read | lent).count());
    state.note_copies(span, pages->own.count());
    watch.unmapped = watch.unmapped - pages->own - pages->read;
  }
  // Reading is no reason not to merge. Nor could it be told from old reads: the kernel will not page out a frame that
  // is mapped in twice.
  const size_t read = is_worth_merging(span) ? 0 : pages->read.count();
  return rule::Observation{.pages = watched,
                           .touched = written + read,
                           .written = watch.was_read ? 0 : written,
                           .cost = cost_of(pages->own.count(), pages->read.count())};
}

}  // namespace stanch::page_watch
