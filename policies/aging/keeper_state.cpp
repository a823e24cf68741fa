#include "policies/aging/keeper_state.h"

#include <sys/resource.h>

#include "base/kernel/version.h"
#include "base/options.h"
#include "policies/aging/aging.h"
#include "policies/heap/heap.h"
#include "policies/heap/sharing.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

/// A page that leaves RAM is worth this much, so what it cost to watch its span is refunded up to that. It lets a site
/// whose spans are hot at first keep up with its leak, and funds no probing of sites that stay hot.
constexpr Duration kRefundPerPage = 10us;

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

KeeperState::KeeperState()
    : writer(options.uffd), survey(writer, exempt_if_ours), disk(pointer_at(heap_range.base)), frames(disk) {}

Duration KeeperState::delay_before_watch(const Span& span) const {
  if (host_is_idle) return 0ns;
  const History& history = span.pool->history;
  const Duration period = pressure::period();
  if (const Duration rest = history.resumes_at() - now(); rest > 0ns) return rest;
  if (history.is_costly() && budget.owes_for_returns()) return 2 * period;
  return budget.admits(history.heat()) ? 0ns : period / 2 + span.age.backoff_delay();
}

void KeeperState::give_back(Span& span, Duration delay, bool mostly_in_memory) {
  Run& run = span.run;
  if (mostly_in_memory && run.shared && run.has_holes) run.has_holes = run.segment->reserve_for_sharing(run.range) != 0;
  // New objects in a private span would be stranded there.
  const bool suits_new_objects = run.shared ? !run.has_holes : !run.file_backed || !heap->wants_shared(*span.pool);
  heap->give_back(span, now() + delay, mostly_in_memory && suits_new_objects);
}

void KeeperState::note_verdict(Pool& pool, bool hot) const {
  pool.history.note_verdict(hot);
  // A lone thread can be paused unnoticed, so its anonymous spans can still leave RAM once they cool.
  const bool can_wait = host_is_alone && !pressure::is_tight() && pool.history.heat() > 0.625;
  pool.prefers_anonymous = pool.history.is_written_constantly() || can_wait;
}

void KeeperState::note_rewritten(Span& span) {
  span.age.rewrites = static_cast<uint8_t>(std::min(span.age.rewrites + 1, 100));
  span.pool->history.note_rewritten(now() - span.born);
}

void KeeperState::note_unwritten(Span& span) {
  span.pool->history.note_unwritten(now() - span.born, std::exchange(span.age.rewrites, 0) != 0);
  span.pool->prefers_anonymous = false;
}

void KeeperState::note_stranded(Span& span, size_t pages) {
  stranded_pages += pages - std::exchange(span.age.stranded_pages, static_cast<uint16_t>(pages));
}

bool KeeperState::may_share() {
  if (!sharing_is_barred && now() >= next_look_for_pins_) {
    next_look_for_pins_ = now() + std::clamp<Duration>(pressure::period(), 20ms, 1s);
    // Shared mappings do not count against the limit on data, so they could outgrow it and never be made private.
    rlimit data{RLIM_INFINITY, RLIM_INFINITY};
    sys::call(SYS_prlimit64, 0, RLIMIT_DATA, nullptr, &data);
    if (data.rlim_cur != RLIM_INFINITY || survey.may_pin_for_long()) sharing_is_barred = true;
  }
  const UnseenCalls unseen = survey.unseen_calls();
  return !unseen.forks && !unseen.shares_futex && !unseen.registers_buffers && !sharing_is_barred &&
         aging::setup.may_park_or_share;
}

bool KeeperState::may_move_objects_of(const Span& span) {
  const UnseenCalls unseen = survey.unseen_calls();
  // Before Linux 6.5, io_uring refuses any buffer that is in a mapping of a file.
  return !(unseen.advises && span.run.largest_object >= kPageSize) &&
         !(unseen.registers_buffers && kernel_version() < KernelVersion{6, 5});
}

Sharing KeeperState::sharing_for(const Span& span) {
  // A private mapping is the more like anonymous memory, but a write to it makes a copy that the kernel cannot take
  // away. So it is kept for as much as could all be rewritten without reaching the limit.
  const uint64_t all_spilled = counter(Counter::kSpilledBytes);
  const bool could_reach_limit =
      pressure::is_tight() || all_spilled > pressure::last_reading().headroom_without_cache / 4;
  const bool is_wanted = !relies_on_parking || could_reach_limit || span.pool->history.rewrites_spilled_pages();
  return is_wanted && !span.pool->stays_private && stanch::may_share(span.run) && may_share() ? Sharing::kShared
                                                                                              : Sharing::kPrivate;
}

Watch* KeeperState::begin_watch(Span& span, Age::Stage stage, Duration cost_if_hot) {
  Watch* watch = arena::create<Watch>(span, now());
  if (watch == nullptr) return nullptr;
  watch->set_aside = budget.set_aside(cost_if_hot, host_is_idle ? 0 : span.pool->history.heat());
  span.age.watch = watch;
  span.age.stage = stage;
  ++watches;
  return watch;
}

void KeeperState::end_watch(Span& span) {
  span.age.stage = Age::Stage::kWaiting;
  if (span.age.watch == nullptr) return;
  STANCH_CHECK(span.age.watch->parked.state != ParkedRun::State::kParked);
  budget.earn(span.age.watch->set_aside);
  arena::destroy(std::exchange(span.age.watch, nullptr));
  --watches;
}

void KeeperState::charge(Span& span, Duration cost) {
  budget.spend(cost);
  span.age.charged += cost;
}

void KeeperState::found_hot(Span& span, Duration cost) {
  end_watch(span);
  charge(span, cost);
  note_verdict(*span.pool, true);
  span.age.back_off();
  span.age.quiet = {};
  const bool mostly_in_memory = !span.sweep_hook.is_linked() || span.age.pages_in_memory > span.run.range.pages() / 2;
  give_back(span, span.age.backoff_delay(), mostly_in_memory);
}

void KeeperState::found_stale(Span& span, size_t pages_left) {
  end_watch(span);
  span.age.quiet = {};
  span.age.interruptions = 0;
  span.age.pages_in_memory = static_cast<uint16_t>(pages_left);
  span.age.strikes_when_spilled = span.pool->history.strikes();
  note_verdict(*span.pool, false);
  if (pages_left == 0 && span.run.file_backed) {
    span.age.stage = Age::Stage::kSettled;
    span.age.settled_at = now();
    span.adoptable = false;
    span.age.backoff /= 2;
  } else {
    span.age.back_off();
    give_back(span, span.age.backoff_delay(), !span.run.file_backed);
  }
}

void KeeperState::postpone(Span& span, Duration delay) {
  end_watch(span);
  give_back(span, delay, !span.run.file_backed || span.adoptable);
}

void KeeperState::give_up_stock(PageRange range, Segment* segment) {
  if (!Space::wipe(range, segment != nullptr)) return;  // The addresses are lost, and their blocks with them.
  if (segment != nullptr) {
    segment->vacate(range, false);
    disk.note_change();
  }
  heap->return_addresses(range);
}

void KeeperState::note_spill(Span& span, size_t pages) {
  if (pages != 0) budget.earn(std::min<Duration>(std::exchange(span.age.charged, {}), kRefundPerPage * pages));
  span.pool->history.note_spill(pages);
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
    // They may be live in a child, unless the span has been shared all along. The next sweep asks again.
    if (!run.shared && (disk.refresh_lineage(), !disk.is_unshared(run))) return;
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
