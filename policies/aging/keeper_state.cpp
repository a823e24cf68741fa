#include "policies/aging/keeper_state.h"

#include <sys/resource.h>

#include "base/aging_parameters.h"
#include "base/fork_times.h"
#include "base/kernel/pinning.h"
#include "base/options.h"
#include "policies/heap/heap.h"
#include "policies/heap/sharing.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

void set_part(uint16_t& part, size_t& total, size_t pages) {
  total += pages - std::exchange(part, static_cast<uint16_t>(pages));
}

/// For what the host has done to its mappings behind libc's back.
void exempt_if_ours(const proc::MapsLine& mapping) {
  const PageRange range = mapping.range;
  if (!may_hold_ours(range)) return;
  // Guard pages and shared spans are our own doing.
  const Span* span = span_of(range.begin);
  if ((span != nullptr && span->is_guarded) || mapping.permissions == "rw-s") return;
  heap->exempt(range);
  if (span == nullptr || !span->run.shared || !sharing::make_private(range)) return;
  sys::call(SYS_mprotect, range.begin, range.size, mapping.protection());
}

}  // namespace

KeeperState::KeeperState(bool may_park_or_share)
    : may_park_or_share(may_park_or_share),
      writer(options.uffd),
      survey(writer, exempt_if_ours),
      disk(pointer_at(heap_range.base)),
      frames(disk) {}

rule::Facts KeeperState::facts_of(const Span& span) {
  using enum rule::Backing;
  const Run& run = span.run;
  return {.stage = span.age.stage,
          .backing = run.shared        ? kShared
                     : run.file_backed ? kPrivateFile
                                       : kAnonymous,
          .is_spilled = run.spilled || run.merged != Merged::kNo,
          .is_promised = span.age.is_promised,
          .pages = span.live_pages().count(),
          .born = span.born,
          .stays_since = span.age.stays_since,
          .busy_watches = span.age.busy_watches,
          .obstacle = std::nullopt,
          .site_pages = span.pool->span_bytes / kPageSize,
          .site_grew_at = span.pool->grew_at};
}

Watch* KeeperState::begin_watch(Span& span) {
  span.age.watch = arena::create<Watch>(span, facts_of(span).backing);
  if (span.age.watch == nullptr) return nullptr;
  span.age.stage = Age::Stage::kWatched;
  watches.push_back(*span.age.watch);
  return span.age.watch;
}

void KeeperState::commit(Watch& watch, Duration cost_if_in_use) {
  SiteRecord& site = watch.span.pool->record;
  site.at_risk += watch.at_risk = std::chrono::duration_cast<Duration>(cost_if_in_use * site.heat);
  conditions.leaving_bytes += watch.anonymous_bytes = watch.own.count() * kPageSize;
}

void KeeperState::end_watch(Span& span) {
  span.age.stage = Age::Stage::kWaiting;
  span.age.is_parked = false;
  Watch* watch = std::exchange(span.age.watch, nullptr);
  if (watch == nullptr) return;
  STANCH_CHECK(watch->parked.state != ParkedRun::State::kParked);
  span.pool->record.at_risk -= watch->at_risk;
  conditions.leaving_bytes -= watch->anonymous_bytes;
  watches.erase(watches.iterator_to(*watch));
  arena::destroy(watch);
}

void KeeperState::stay(Span& span, Stay reason) {
  end_watch(span);
  Age& age = span.age;
  Run& run = span.run;
  const Duration wait = rule::wait_for(reason, facts_of(span), conditions, now());
  age.reason = reason;
  if (rule::is_setback(reason) && age.stays_since == Time{}) age.stays_since = now();

  // A cursor may fill the span's free slots unless that would read from the disk, or make copies that only a pause
  // moves.
  const bool is_in_memory = (!run.spilled && run.merged == Merged::kNo) || age.pages_in_memory > run.range.pages() / 2;
  if (is_in_memory && run.shared && run.has_holes) run.has_holes = run.segment->reserve_for_sharing(run.range) != 0;
  const bool suits_new_objects =
      run.shared ? !run.has_holes : !run.file_backed || heap->birth_of(*span.pool, run.range.size) == Birth::kAnonymous;
  heap->give_back(span, now() + wait, is_in_memory && suits_new_objects);
}

void KeeperState::settle(Span& span, size_t pages_left) {
  Age& age = span.age;
  age.quiet = {};
  age.interruptions = 0;
  age.pages_in_memory = static_cast<uint16_t>(pages_left);
  if (pages_left != 0 || !span.run.file_backed) return stay(span, Stay::kInUse);
  end_watch(span);
  age.stage = Age::Stage::kSettled;
  age.settled_at = now();
  age.stays_since = {};
  span.adoptable = false;
}

void KeeperState::charge(Span& span, Duration cost) const {
  rule::charge(span.pool->record, span.pool->span_bytes / kPageSize, cost, conditions, now());
}

bool KeeperState::make_private(PageRange range) {
  // A direct read that is under way would land in the file's page, behind the copy that the next store makes.
  return !survey.has_used_direct_io() && !survey.has_background_writers() && survey.take_mappings(2) &&
         sharing::make_private(range);
}

bool KeeperState::make_private(Span& span) {
  if (!make_private(span.run.range)) return false;
  span.age.is_promised = true;
  note_promise(span, span.live_pages().count());
  take_headroom(span.age.promised_pages);
  conditions.promised += span.age.promised_pages * kPageSize;
  return true;
}

void KeeperState::copy_in(Span& span) {
  const Run& run = span.run;
  const PageSet live = span.live_pages();
  if (run.segment == nullptr || run.merged != Merged::kNo || survey.has_used_direct_io() ||
      survey.has_background_writers())
    return;
  live.for_each_range(run.range, [](PageRange range) { read_in_pieces(range, [](PageRange) {}); });
  if (!run.exempt) live.for_each_range(run.range, [](PageRange range) { sys::advise(range, MADV_POPULATE_WRITE); });
  PageObserver::drop_cache_behind(run, live);
  if (span.age.promised_pages == 0) take_headroom(live.count());
  note_copies(span, live.count());
}

void KeeperState::take_headroom(size_t pages) {
  for (uint64_t* bytes : {&conditions.headroom, &conditions.file_bytes}) *bytes -= std::min(*bytes, pages * kPageSize);
}

void KeeperState::note_promise(Span& span, size_t pages) { set_part(span.age.promised_pages, promised_pages, pages); }
void KeeperState::note_stranded(Span& span, size_t pages) { set_part(span.age.stranded_pages, stranded_pages, pages); }

void KeeperState::note_copies(Span& span, size_t pages) {
  const size_t added = pages - std::min<size_t>(pages, span.age.private_pages);
  span.pool->record.copied_pages += added;
  // The promise holds for as long as a store could make a copy, since a collector may come back at any time.
  span.age.is_promised = span.age.is_promised && !span.run.shared;
  const size_t live = span.age.is_promised ? span.live_pages().count() : 0;
  note_promise(span, live - std::min(live, pages));
  set_part(span.age.private_pages, private_pages, pages);
}

void KeeperState::forget(Span& span) {
  span.sweep_hook.unlink();
  note_stranded(span, 0);
  note_promise(span, 0);
  set_part(span.age.private_pages, private_pages, 0);
}

void KeeperState::note_write(size_t bytes, Duration took) {
  if (took > 2 * parameters::kLongestWrite) batch_bytes = std::max(batch_bytes / 2, 4 * kBlockSize);
  if (took < parameters::kLongestWrite && bytes >= batch_bytes) batch_bytes = std::min(2 * batch_bytes, 16 * kMiB);
}

bool KeeperState::may_share() {
  if (!sharing_is_barred && now() >= next_look_for_pins_) {
    next_look_for_pins_ = now() + std::clamp<Duration>(options.stale, 20ms, 1s);
    // Shared mappings do not count against the limit on data, so they could outgrow it and never be made private.
    rlimit data{RLIM_INFINITY, RLIM_INFINITY};
    sys::call(SYS_prlimit64, 0, RLIMIT_DATA, nullptr, &data);
    if (data.rlim_cur != RLIM_INFINITY || survey.may_pin_for_long()) sharing_is_barred = true;
  }
  const UnseenCalls unseen = survey.unseen_calls();
  return !unseen.forks && !unseen.shares_futex && !unseen.registers_buffers && !sharing_is_barred && may_park_or_share;
}

bool KeeperState::may_move_objects_of(const Span& span) {
  const UnseenCalls unseen = survey.unseen_calls();
  // Before Linux 6.5, io_uring refuses any buffer that is in a mapping of a file.
  return !(unseen.advises && span.run.largest_object >= kPageSize) &&
         !(unseen.registers_buffers && !pins_private_file_pages());
}

Sharing KeeperState::sharing_for(const Span& span) {
  // A private mapping is the more like anonymous memory, but a write to it makes a copy that the kernel cannot take
  // away. So it is kept for as much as could all be rewritten without reaching the limit.
  const uint64_t all_spilled = counter(Counter::kSpilledBytes);
  const bool could_reach_limit =
      pressure::is_tight() || all_spilled > pressure::last_reading().headroom_without_cache / 4;
  constexpr size_t kFewCopies = 64;
  const bool is_wanted = !conditions.parks || could_reach_limit || span.pool->record.copied_pages >= kFewCopies;
  // A shared mapping needs disk blocks for every page, also those that the host has never touched.
  const bool is_mostly_untouched = !span.run.file_backed && span.age.watch->own.count() < span.live_pages().count() / 4;
  return is_wanted && !is_mostly_untouched && !span.pool->stays_private && stanch::may_share(span.run) && may_share()
             ? Sharing::kShared
             : Sharing::kPrivate;
}

void KeeperState::note_spill(Span& span, size_t pages) {
  // The refund lets a site whose spans are in use at first keep up with its leak.
  if (pages != 0)
    charge(span, -std::min<Duration>(std::exchange(span.age.charged, {}), parameters::kRefundPerPage * pages));
  if (span.run.segment != nullptr) Disk::note_spilled(span.run);
  if (!span.sweep_hook.is_linked()) file_backed.push_back(span);
}

void KeeperState::drop_dead_pages(Span& span) {
  const int32_t freed_count = span.freed_count.load(std::memory_order_acquire);
  if (freed_count == span.age.freed_count || span.run.exempt) return;
  Run& run = span.run;
  const PageSet dead = PageSet::first(run.range.pages()) - span.live_pages();

  dead.for_each_range(run.range, [](PageRange range) { sys::advise(range, MADV_DONTNEED); });
  frames.release(run, dead);
  if (run.segment != nullptr && !dead.empty()) {
    // They may be live in a child that was forked before they died, unless the span has been shared all along. The
    // next sweep asks again.
    const uint64_t counts = span.serial * (kChunkPages + 1) + dead.count();
    if (std::exchange(span.age.still_counts, counts) != counts) span.age.still_since = disk.current_generation();
    if (!run.shared && (disk.refresh_lineage(), !disk.is_unshared(run, span.age.still_since))) return;
    dead.for_each_range(run.range, [&](PageRange range) { run.segment->punch(range); });
    run.has_holes = true;
    disk.note_change();
    // A dirty folio of several pages is not split, and a store to any of them needs blocks for all.
    const PageSet unsplit = run.shared ? resident_pages(run.range) & dead : PageSet{};
    unsplit.for_each_range(run.range, [&](PageRange range) { run.segment->reserve_for_sharing(range); });
    if (!unsplit.empty() && !run.spilled) return;
  }
  span.age.freed_count = freed_count;
}

std::optional<Residency> KeeperState::look(Span& span) const {
  std::optional<Residency> pages = observer.look(span.run);
  if (!pages || pages->shared.empty()) return pages;
  if (span.age.forked_since == Time{} && span.born > fork_times::as_child.load() &&
      span.born <= fork_times::as_parent.load())
    span.age.forked_since = now();
  if (outlasts_children(span)) pages->own = pages->own | std::exchange(pages->shared, {});
  return pages;
}

bool KeeperState::outlasts_children(const Span& span) const {
  // That makes no room at once, so it is of no use when room is short.
  return span.age.forked_since > fork_times::as_child.load() && conditions.excess() == 0 &&
         std::min(span.pool->grew_at.load(), fork_times::as_parent.load()) > span.age.forked_since;
}

bool KeeperState::is_shared_with_fork(const Span& span, const Residency& pages) {
  if (pages.shared.empty()) return false;
  // The kernel's zero page looks shared too, but costs nothing either way.
  const gate::Pass pass;
  if (!may_read(span.run, pages.shared, pass)) return true;
  size_t shared = 0;
  pages.shared.for_each([&](size_t page) { shared += page_is_zero(span.run.range.page(page)) ? 0 : 1; });
  return shared > pages.own.count();
}

}  // namespace stanch
