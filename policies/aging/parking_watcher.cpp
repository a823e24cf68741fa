#include "policies/aging/parking_watcher.h"

#include "base/counters.h"
#include "policies/aging/sparse.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

using State = ParkedRun::State;

// What the host loses to a fault on an ordinary machine, and to the return of the rest of a run.
constexpr Duration kLeastFaultCost = 40us;
constexpr Duration kRestoreCostPerPage = 300ns;

/// Parking a run and putting it back interrupt the host to flush its TLB, at about the price of this many faults.
constexpr uint32_t kFlushesAsFaults = 2;

constexpr size_t kBatchSpans = 64;
constexpr size_t kBatchBytes = 32 * kMiB;

/// A span that forks keep interrupting, or that cannot be moved, is better watched through the pagemap.
constexpr uint8_t kMostInterruptions = 3;

/// A few hot pages should not keep a span in RAM. The limit grows as a span keeps reaching it, up to a quarter of it.
uint32_t fault_limit(const Span& span) {
  const size_t pages = span.run.range.pages();
  return static_cast<uint32_t>(std::min((2 + pages / 64) << span.age.backoff / 2, pages / 4));
}

}  // namespace

/// The monitor's own time shows what a fault costs here. Under a hypervisor it can be many times the usual.
void ParkingWatcher::calibrate() {
  constexpr uint64_t kEnoughFaults = 16;
  const uint64_t faults = counter(Counter::kFaults) - calibrated_faults_;
  if (faults < kEnoughFaults) return;
  calibrated_faults_ += faults;
  const Duration time = monitor_.time_on_faults();
  // The host also waits for two wake-ups.
  const Duration cost = (time - std::exchange(calibrated_time_, time)) * 2 / static_cast<int64_t>(faults);
  fault_cost_ = std::clamp<Duration>((fault_cost_ + cost) / 2, kLeastFaultCost, 1ms);
}

Duration ParkingWatcher::cost_of(const Span& span, uint32_t faults) const {
  return fault_cost_ * (faults + kFlushesAsFaults) + kRestoreCostPerPage * span.run.range.pages();
}

ParkingWatcher::ParkingWatcher(KeeperState& state, Monitor& monitor)
    : state_(state), monitor_(monitor), fault_cost_(kLeastFaultCost), calibrated_faults_(counter(Counter::kFaults)) {}

bool ParkingWatcher::suits(const Span& span) {
  if (span.run.file_backed || span.run.may_be_huge || span.age.interruptions >= kMostInterruptions) return false;
  return !may_move_pinned_page() && !may_miss_a_fork();
}

/// Its child would read zeros where pages are parked.
bool ParkingWatcher::may_miss_a_fork() {
  return !monitor_.parking().sees_every_fork() && state_.survey.unseen_calls().forks;
}

bool ParkingWatcher::is_welcome() {
  return !monitor_.has_seen_debugger() && !may_miss_a_fork() && !state_.survey.limits_address_space();
}

/// A parked page takes addresses twice.
bool ParkingWatcher::has_addresses_for(size_t more) const {
  return counter(Counter::kParkedBytes) + more <= state_.survey.spare_address_space();
}

/// A device would go on writing to a pinned frame after we had put a copy in its place.
bool ParkingWatcher::may_move_pinned_page() {
  return !monitor_.parking().detects_pins() &&
         (state_.survey.has_background_writers() || state_.survey.has_used_direct_io());
}

int ParkingWatcher::park(Watch& watch) {
  const gate::Pass pass;
  Run& run = watch.span.run;
  if (!may_move(run, pass) || run.may_be_huge || (uses_direct_io && !monitor_.parking().detects_pins())) return EAGAIN;
  run.has_own_mapping = !monitor_.parking().detects_pins();
  return monitor_.with_parking([&](Parking& parking) { return parking.park(watch.parked, pass); });
}

void ParkingWatcher::admit(Span& span) {
  if (monitor_.has_seen_debugger() || !has_addresses_for(span.run.range.size))
    return state_.postpone(span, pressure::period() / 2);
  const std::optional<Residency> pages = state_.observer.look(span.run);
  const bool nothing_to_gain = !pages || pages->own.empty() || KeeperState::is_shared_with_fork(span, *pages);
  if (nothing_to_gain || !state_.survey.take_mappings(3)) return state_.postpone(span, pressure::period());
  Watch* watch = state_.begin_watch(span, Age::Stage::kParked, cost_of(span, fault_limit(span)));
  if (watch == nullptr) return state_.postpone(span, pressure::period());
  watch->parked.range = span.run.range;
  watch->parked.fault_limit = fault_limit(span);

  int error = park(*watch);
  if (error == EBUSY) {
    // After a fork, a page is ours to move only once it has been written. One that is still busy then is pinned.
    (pages->own | pages->shared).for_each_range(span.run.range, [](PageRange range) {
      sys::advise(range, MADV_POPULATE_WRITE);
    });
    error = park(*watch);
  }
  if (error == 0) {
    watch->since = now() - std::min(span.age.quiet, pressure::period() / 2);
    parked_.push_back(*watch);
  } else if (error == EBUSY) {
    state_.found_hot(span, cost_of(span, 0));
  } else {
    if (error != EAGAIN) ++span.age.interruptions;
    state_.postpone(span, pressure::period() / 8);
  }
}

void ParkingWatcher::conclude(Watch& watch) {
  Span& span = watch.span;
  const Duration cost = cost_of(span, watch.parked.faults);
  if (watch.parked.state == State::kHot) return state_.found_hot(span, cost);
  state_.charge(span, cost);
  span.age.quiet = now() - watch.since;
  ++span.age.interruptions;
  state_.postpone(span, pressure::period() / 8);
}

bool ParkingWatcher::step() {
  monitor_.supervise();
  calibrate();
  if (!parked_.empty() && counter(Counter::kParkedBytes) / 2 > state_.survey.spare_address_space())
    monitor_.with_parking([](Parking& parking) { return parking.restore_all(), true; });
  const Time stale_before = now() - pressure::period();
  BoundedVector<Watch*, kBatchSpans> stale;
  size_t stale_bytes = 0;
  bool more = false;
  for (auto next = parked_.begin(); next != parked_.end();) {
    Watch& watch = *next++;
    if (watch.parked.state != State::kParked) {
      conclude(watch);
    } else if (watch.since <= stale_before) {
      more = stale.full() || stale_bytes >= kBatchBytes;
      if (more) continue;
      stale_bytes += watch.span.run.range.size;
      if (!merge(watch)) stale.push_back(&watch);
    }
  }
  spill({stale.begin(), stale.size()});
  return more;
}

/// Returns whether it has ended the watch.
bool ParkingWatcher::merge(Watch& watch) {
  Span& span = watch.span;
  const arena::Owned<Merge> merge =
      is_worth_merging(span) ? plan_merge(state_, span, monitor_.returned(watch.parked)) : nullptr;
  if (!merge) return false;
  if (merge->copy_from(watch.parked.lot.page(0)) && merge->sync()) merge->swap_parked(monitor_, watch.parked);
  monitor_.unpark(watch.parked);
  state_.charge(span, fault_cost_ * watch.parked.faults.load());
  conclude_merge(state_, span, *merge);
  return true;
}

void ParkingWatcher::spill(std::span<Watch* const> watches) {
  BoundedVector<Transfer, kBatchSpans> transfers;
  BoundedVector<Transfer*, kBatchSpans> to_write;
  BoundedVector<Sharing, kBatchSpans> sharings;
  for (Watch* watch : watches) {
    const ParkedRun& run = watch->parked;
    PageSet pages = watch->span.live_pages() - monitor_.returned(run);
    // A page that is not resident is a hole or in swap, which only reading it tells apart.
    (pages - resident_pages(run.lot.range())).for_each([&](size_t page) {
      if (page_is_zero(run.lot.page(page))) pages.erase(page);
    });
    Segment* segment =
        state_.disk.reserve(run.range, pages.count() * kPageSize, sharings.push_back(state_.sharing_for(watch->span)));
    Transfer& transfer = transfers.push_back({segment, run.range, run.lot.page(0), pages});
    if (segment != nullptr) to_write.push_back(&transfer);
  }
  // A cached write holds the pages twice until it is done, which a process near its limit cannot afford.
  const bool caches = state_.observer.keeps_cache() && !pressure::is_tight();
  state_.writer.write({to_write.begin(), to_write.size()}, caches ? Writer::Caching::kKeep : Writer::Caching::kNone);
  for (size_t index = 0; index < watches.size(); ++index)
    swap_in_file(*watches[index], transfers[index], sharings[index]);
}

void ParkingWatcher::swap_in_file(Watch& watch, const Transfer& transfer, Sharing sharing) {
  Span& span = watch.span;
  Staging staging =
      transfer.segment != nullptr && transfer.error == 0 ? transfer.segment->stage(transfer.range, sharing) : Staging();
  // Pages that were touched stay in RAM, within the one mapping. More may be touched meanwhile.
  for (int tries = 0; tries < 3 && staging && watch.parked.state == State::kParked; ++tries) {
    const PageSet hot = monitor_.returned(watch.parked);
    if (!staging.populate(hot) || (!hot.empty() && may_move_pinned_page())) break;
    {
      const gate::Pass pass;
      if (!may_move(span.run, pass) || (sharing == Sharing::kShared && !may_share(span.run))) break;
      span.run.file_backed = true;
      span.run.file_backed =
          monitor_.with_parking([&](Parking& parking) { return parking.replace(watch.parked, staging, hot, pass); });
      if (span.run.file_backed) state_.disk.rebind(span.run, transfer.segment, sharing);
    }
    if (!span.run.file_backed) continue;
    if (!hot.empty() && !state_.observer.keeps_cache()) transfer.segment->drop_cache(transfer.range);
    state_.charge(span, fault_cost_ * watch.parked.faults.load());
    span.run.note_use((transfer.pages | hot).count());
    state_.note_spill(span, transfer.pages.count());
    return state_.found_stale(span, hot.count());
  }

  if (transfer.error != 0) state_.disk.report_failure(transfer.error);
  if (transfer.segment != nullptr) transfer.segment->vacate(transfer.range, false);
  monitor_.unpark(watch.parked);
  if (watch.parked.state != State::kInPlace) return conclude(watch);
  if (state_.may_offer_to_swap()) return offer_to_swap(state_, span, transfer.pages, true);
  state_.postpone(span, pressure::period());
}

void ParkingWatcher::abandon() {
  while (!parked_.empty()) {
    withdraw(parked_.front().span);
    state_.end_watch(parked_.front().span);
  }
}

}  // namespace stanch
