#include "policies/aging/life_cycle.h"

#include "base/aging_parameters.h"
#include "base/options.h"
#include "policies/aging/page_watch.h"
#include "policies/aging/sparse.h"
#include "policies/heap/heap.h"
#include "policies/heap/sharing.h"

namespace stanch {
namespace {

using rule::Action;

/// Bounds the records, mappings and time per tick that watching takes.
constexpr size_t kMostWatches = 4096;
constexpr size_t kJudgedAtOnce = 128;
/// Parking takes mappings too, and must not use up those that the merge will need.
constexpr size_t kLeastMappingsToMerge = 128;
/// Threads come and go in their calls, so a pause counts as possible for this long after it last was.
constexpr Duration kPauseMemory = 4s;

}  // namespace

LifeCycle::LifeCycle(KeeperState& state, Monitor* monitor) : state_(state) {
  if (monitor != nullptr) parking_lot_.emplace(state, *monitor);
}

void LifeCycle::survey_back_ends() {
  state_.conditions.parks = parking_lot_ && parking_lot_->is_welcome();
  if (state_.stranded_pages != 0 && state_.survey.has_rings())
    state_.survey.has_writers_now();  // Only looks see a ring stand still.
  if (!pressure::overflows(pressure::reserve()) || options.mode == Mode::kObserve) return;
  if (!state_.conditions.parks && now() - could_pause_at_ > kPauseMemory / 2 &&
      pause_batch_.can_pause(Pause::Need::kVital))
    could_pause_at_ = now();
  state_.conditions.can_evict = state_.conditions.parks || now() - could_pause_at_ < kPauseMemory;
}

bool LifeCycle::step(bool host_is_quiet) {
  may_merge_shared_ = host_is_quiet && !pressure::is_tight() && counter(Counter::kSharedBytes) != 0 &&
                      pause_batch_.can_pause(Pause::Need::kWorthwhile);
  if (resharing_.step()) return true;
  bool more = examine_due_spans();
  more |= judge_due_watches();
  if (parking_lot_) more |= parking_lot_->step();
  more |= write_back_.step();
  more |= pause_batch_.step();
  return more;
}

bool LifeCycle::examine_due_spans() {
  const Time began = now();
  // Any span may have to make room, however long it was told to wait.
  const bool searches =
      state_.conditions.leaving_bytes < state_.conditions.own_excess() && began >= next_search_for_excess_;
  const Duration cpu_time = searches ? read_clock(CLOCK_THREAD_CPUTIME_ID) : 0ns;
  // A span that was in use while the host was busy need not wait either, once that is over.
  const bool has_fallen_idle = !std::exchange(was_idle_, state_.conditions.host_is_idle) && was_idle_;
  if (searches || (has_fallen_idle && state_.conditions.heap_grows())) heap->bring_forward(now());
  const Time due = now();
  bool more = false;
  while (!more && state_.watches.size() < kMostWatches) {
    Span* span = heap->claim(due);
    if (span == nullptr) break;
    examine(*span);
    more = now() - began > 10ms;
  }
  // Near the limit the keeper waits for its own code to be read again, which is no reason to rest for longer.
  if (searches)
    next_search_for_excess_ = now() + parameters::kHurriedWatch + 10 * (read_clock(CLOCK_THREAD_CPUTIME_ID) - cpu_time);
  return more;
}

std::optional<Stay> LifeCycle::obstacle_to(const Span& span) {
  if (now() < span.age.suspected_until && state_.conditions.excess() == 0) return Stay::kSuspected;
  // Overflow comes by the dozens of spans a second.
  state_.survey.refresh_if_older(span.run.file_backed && state_.conditions.overflows() ? 250ms : 0ms);
  if (span.run.exempt || !state_.may_move_objects_of(span)) return Stay::kExempt;
  const bool has_somewhere_to_go =
      options.mode == Mode::kObserve || span.run.file_backed || state_.disk.is_accepting(now()) ||
      state_.survey.has_swap() ||
      (is_worth_merging(span) && state_.survey.mappings_for_merging() >= kLeastMappingsToMerge);
  return has_somewhere_to_go ? std::nullopt : std::optional(Stay::kNoDisk);
}

void LifeCycle::examine(Span& span) {
  count(Counter::kExaminedSpans);
  state_.drop_dead_pages(span);
  if (span.run.file_backed && !span.sweep_hook.is_linked()) state_.file_backed.push_back(span);
  if (span.run.shared && span.run.spilled && may_merge_shared_ && is_worth_merging(span))
    sharing::make_private(span.run.range);

  // Looking for obstacles reads /proc and the program's code, which a span that stays anyway is not worth.
  rule::Facts facts = KeeperState::facts_of(span);
  facts.has_thinned = state_.conditions.heap_grows() && has_thinned(span);
  const auto decide = [&] { return rule::decide(facts, span.pool->record, state_.conditions, now()); };
  if (decide().action == Action::kWatch) facts.obstacle = obstacle_to(span);
  if (const rule::Decision decision = decide(); decision.action == Action::kStay)
    return state_.stay(span, decision.reason);

  Watch* watch = state_.begin_watch(span);
  if (watch == nullptr) return state_.stay(span, Stay::kCostly);
  span.age.slots_when_watched = static_cast<uint16_t>(live_slots(span));
  const bool parks = parking_lot_ && parking_lot_->suits(span);
  if (const std::optional<Stay> obstacle = parks ? parking_lot_->begin(*watch) : page_watch::begin(state_, *watch))
    state_.stay(span, *obstacle);
}

bool LifeCycle::judge_due_watches() {
  const Time began = now();
  BoundedVector<Watch*, kJudgedAtOnce> due;
  size_t bytes = 0;
  for (Watch& watch : state_.watches) {
    if (watch.span.age.stage != Age::Stage::kWatched) continue;
    const bool has_ended = watch.span.age.is_parked && watch.parked.state != ParkedRun::State::kParked;
    if (!has_ended && began - watch.since < rule::watch_length(watch.backing, state_.conditions)) continue;
    due.push_back(&watch);
    if ((bytes += watch.anonymous_bytes) >= 32 * kMiB || due.full()) break;
  }
  page_watch::look_for_reads(state_, {due.begin(), due.size()});
  for (Watch* watch : due) judge(*watch);
  return bytes >= 32 * kMiB || due.full();
}

void LifeCycle::judge(Watch& watch) {
  Span& span = watch.span;

  std::optional<rule::Observation> seen =
      span.age.is_parked ? parking_lot_->observe(watch) : page_watch::observe(state_, watch);
  if (!seen) return state_.stay(span, Stay::kInterrupted);
  seen->length = now() - watch.since;
  span.age.charged += seen->cost;

  SiteRecord& site = span.pool->record;
  const rule::Facts facts = KeeperState::facts_of(span);
  rule::learn(site, facts, *seen, state_.conditions, now());
  span.pool->is_proved_cold = site.cold_by_age != 0ns;

  const rule::Decision decision = rule::decide(facts, site, *seen, state_.conditions, now());
  span.age.busy_watches =
      static_cast<uint8_t>(decision.action == Action::kLeave ? 0 : std::min(span.age.busy_watches + 1, 100));
  if (decision.action != Action::kLeave) {
    if (decision.action == Action::kMakePrivate) state_.make_private(span);
    if (decision.action == Action::kCopyIn) state_.copy_in(span);
    state_.note_stranded(span, 0);
    withdraw(span);
    return state_.stay(span, decision.reason);
  }
  if (options.mode == Mode::kObserve) {
    state_.note_stranded(span, watch.own.count());
    return state_.stay(span, Stay::kObserved);
  }
  span.age.stage = Age::Stage::kLeaving;
  if (span.age.is_parked) return parking_lot_->take(watch);
  watch.backing == rule::Backing::kShared ? write_back_.take(watch) : pause_batch_.take(watch);
}

void LifeCycle::withdraw(Span& span) {
  if (span.age.is_parked) parking_lot_->withdraw(*span.age.watch);
  state_.end_watch(span);
}

void LifeCycle::abandon() {
  while (!state_.watches.empty()) withdraw(state_.watches.front().span);
}

}  // namespace stanch
