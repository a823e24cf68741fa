#include "policies/aging/ledger.h"

#include "policies/heap/heap.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

/// A page that leaves RAM is worth this much, so what it cost to watch its span is refunded up to that. It lets a site
/// whose spans are hot at first keep up with its leak, and funds no probing of sites that stay hot.
constexpr Duration kRefundPerPage = 10us;

void exempt_if_ours(PageRange mapping) {
  // Guard pages are our own doing.
  if (const Span* span = span_of(mapping.begin); span != nullptr && span->is_guarded) return;
  if (mapping.overlaps({pointer_at(heap_range.base), heap_range.extent})) heap->exempt(mapping);
}

}  // namespace

Ledger::Ledger()
    : writer(options.uffd), survey(writer, exempt_if_ours), disk(pointer_at(heap_range.base)), frames(disk) {}

Watch* Ledger::begin_watch(Span& span, Age::Stage stage, Duration cost_if_hot) {
  Watch* watch = arena::create<Watch>(span, now());
  if (watch == nullptr) return nullptr;
  watch->set_aside = budget.set_aside(cost_if_hot, host_is_idle ? 0 : span.pool->history.heat());
  span.age.watch = watch;
  span.age.stage = stage;
  ++watches;
  return watch;
}

void Ledger::end_watch(Span& span) {
  span.age.stage = Age::Stage::kWaiting;
  if (span.age.watch == nullptr) return;
  STANCH_CHECK(span.age.watch->parked.state != ParkedRun::State::kParked);
  budget.earn(span.age.watch->set_aside);
  arena::destroy(std::exchange(span.age.watch, nullptr));
  --watches;
}

void Ledger::charge(Span& span, Duration cost) {
  budget.spend(cost);
  span.age.charged += cost;
}

void Ledger::found_hot(Span& span, Duration cost) {
  end_watch(span);
  charge(span, cost);
  span.pool->history.note_verdict(true);
  span.age.back_off();
  span.age.quiet = {};
  const bool mostly_in_memory = !span.run.file_backed || span.age.pages_in_memory > span.run.range.pages() / 2;
  heap->give_back(span, now() + span.age.backoff_delay(), mostly_in_memory);
}

void Ledger::found_stale(Span& span, size_t pages_left) {
  end_watch(span);
  span.age.quiet = {};
  span.age.interruptions = 0;
  span.age.pages_in_memory = static_cast<uint16_t>(pages_left);
  span.age.strikes_when_spilled = span.pool->history.strikes();
  span.pool->history.note_verdict(false);
  if (pages_left == 0 && span.run.file_backed) {
    span.age.stage = Age::Stage::kSettled;
    span.age.backoff /= 2;
  } else {
    span.age.back_off();
    heap->give_back(span, now() + span.age.backoff_delay(), !span.run.file_backed);
  }
}

void Ledger::postpone(Span& span, Duration delay) {
  end_watch(span);
  heap->give_back(span, now() + delay, !span.run.file_backed || span.adoptable);
}

void Ledger::note_spill(Span& span, size_t pages) {
  if (pages != 0) budget.earn(std::min<Duration>(std::exchange(span.age.charged, {}), kRefundPerPage * pages));
  span.pool->history.note_spill(pages);
  if (!span.sweep_hook.is_linked()) file_backed.push_back(span);
}

void Ledger::drop_dead_pages(Span& span) {
  const int32_t freed_count = span.freed_count.load(std::memory_order_acquire);
  if (freed_count == span.age.freed_count || span.run.exempt) return;
  Run& run = span.run;
  const PageSet dead = PageSet::first(run.range.pages()) - span.live_pages();
  dead.for_each_range(run.range, [](PageRange range) { sys::advise(range, MADV_DONTNEED); });
  frames.release(run, dead);
  if (run.segment != nullptr && !dead.empty()) {
    disk.refresh_lineage();
    if (!disk.is_unshared(run)) return;  // They may be live in a child. The next sweep asks again.
    dead.for_each_range(run.range, [&](PageRange range) { run.segment->punch(range); });
    disk.note_change();
  }
  span.age.freed_count = freed_count;
}

bool Ledger::is_shared_with_fork(const Span& span, const Residency& pages) {
  if (pages.shared.empty()) return false;
  // The kernel's zero page looks shared too, but costs nothing either way.
  const gate::Pass pass;
  if (!may_read(span.run, pages.shared, pass)) return true;
  size_t shared = 0;
  pages.shared.for_each([&](size_t page) { shared += page_is_zero(span.run.range.page(page)) ? 0 : 1; });
  return shared > pages.own.count();
}

}  // namespace stanch
