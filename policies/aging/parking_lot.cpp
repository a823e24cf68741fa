#include "policies/aging/parking_lot.h"

#include "base/counters.h"
#include "base/options.h"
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

/// A span that forks keep interrupting, or that cannot be moved, is better watched through the pagemap.
constexpr uint8_t kMostInterruptions = 3;

/// A few hot pages should not keep a span in RAM. The limit grows while the span stays, up to a quarter of it.
uint32_t fault_limit(const Span& span) {
  const size_t pages = span.run.range.pages();
  const auto periods =
      static_cast<uint64_t>(span.age.stays_since != Time{} ? (now() - span.age.stays_since) / options.stale : 0);
  return static_cast<uint32_t>(std::min((2 + pages / 64) << (std::bit_width(periods) + 1) / 2, pages / 4));
}

}  // namespace

/// The monitor's own time shows what a fault costs here. Under a hypervisor it can be many times the usual.
void ParkingLot::calibrate() {
  constexpr uint64_t kEnoughFaults = 16;
  const uint64_t faults = counter(Counter::kFaults) - calibrated_faults_;
  if (faults < kEnoughFaults) return;
  calibrated_faults_ += faults;
  const Duration time = monitor_.time_on_faults();
  // The host also waits for two wake-ups.
  const Duration cost = (time - std::exchange(calibrated_time_, time)) * 2 / static_cast<int64_t>(faults);
  fault_cost_ = std::clamp<Duration>((fault_cost_ + cost) / 2, kLeastFaultCost, 1ms);
}

Duration ParkingLot::cost_of(const Span& span, uint32_t faults) const {
  return fault_cost_ * (faults + kFlushesAsFaults) + kRestoreCostPerPage * span.run.range.pages();
}

ParkingLot::ParkingLot(KeeperState& state, Monitor& monitor)
    : state_(state), monitor_(monitor), fault_cost_(kLeastFaultCost), calibrated_faults_(counter(Counter::kFaults)) {}

bool ParkingLot::suits(const Span& span) {
  if (span.run.file_backed || span.run.may_be_huge || span.age.interruptions >= kMostInterruptions) return false;
  // Parking would first copy each page that a child shares.
  if (state_.outlasts_children(span)) return false;
  return !monitor_.has_seen_debugger() && !may_move_pinned_page() && !may_miss_a_fork();
}

/// Its child would read zeros where pages are parked.
bool ParkingLot::may_miss_a_fork() {
  return !monitor_.parking().sees_every_fork() && state_.survey.unseen_calls().forks;
}

bool ParkingLot::is_welcome() {
  return !monitor_.has_seen_debugger() && !may_miss_a_fork() && !state_.survey.limits_address_space();
}

/// A device would go on writing to a pinned frame after we had put a copy in its place.
/// Code that registers buffers behind libc's back could pin a page at any moment, between our look and our move.
bool ParkingLot::may_move_pinned_page() {
  Survey& survey = state_.survey;
  return !monitor_.parking().detects_pins() && (survey.has_background_writers() || survey.has_used_direct_io() ||
                                                survey.unseen_calls().registers_buffers || survey.may_lack_a_library());
}

int ParkingLot::park(Watch& watch) {
  const gate::Pass pass;
  Run& run = watch.span.run;
  const bool may_be_pinned =
      !monitor_.parking().detects_pins() && (uses_direct_io || state_.survey.may_lack_a_library());
  if (!may_move(run, pass) || run.may_be_huge || may_be_pinned) return EAGAIN;
  run.has_own_mapping = !monitor_.parking().detects_pins();
  return monitor_.with_parking([&](Parking& parking) { return parking.park(watch.parked, pass); });
}

std::optional<Stay> ParkingLot::begin(Watch& watch) {
  Span& span = watch.span;
  // A parked page takes addresses twice.
  const bool has_addresses =
      counter(Counter::kParkedBytes) + span.run.range.size <= state_.survey.spare_address_space();

  if (!has_addresses) return Stay::kInterrupted;
  const std::optional<Residency> pages = state_.look(span);
  if (pages && KeeperState::is_shared_with_fork(span, *pages)) return Stay::kForked;
  if (!pages || pages->own.empty()) return Stay::kUntouched;
  if (!state_.survey.take_mappings(3)) return Stay::kNoMappings;

  watch.own = pages->own;
  watch.parked.range = span.run.range;
  watch.parked.fault_limit = fault_limit(span);
  int error = park(watch);
  if (error == EBUSY) {
    // After a fork, a page is ours to move only once it has been written. One that is still busy then is pinned.
    (pages->own | pages->shared).for_each_range(span.run.range, [](PageRange range) {
      sys::advise(range, MADV_POPULATE_WRITE);
    });
    error = park(watch);
  }
  if (error == EBUSY) return Stay::kInUse;
  if (error != 0 && error != EAGAIN) ++span.age.interruptions;
  if (error != 0) return Stay::kInterrupted;
  span.age.is_parked = true;
  watch.since -= std::min(std::exchange(span.age.quiet, {}), options.stale / 2);
  state_.commit(watch, cost_of(span, watch.parked.fault_limit));
  return std::nullopt;
}

std::optional<rule::Observation> ParkingLot::observe(Watch& watch) {
  Span& span = watch.span;
  const size_t pages = watch.own.count();
  const uint32_t faults = watch.parked.faults;
  const State state = watch.parked.state;
  if (state == State::kParked)
    return rule::Observation{.pages = pages, .touched = faults, .cost = fault_cost_ * faults};
  if (state == State::kHot)
    return rule::Observation{.pages = pages, .touched = pages + 1, .cost = cost_of(span, faults)};
  state_.charge(span, cost_of(span, faults));
  span.age.quiet = now() - watch.since;
  ++span.age.interruptions;
  return std::nullopt;
}

bool ParkingLot::step() {
  monitor_.supervise();
  calibrate();
  if (counter(Counter::kParkedBytes) / 2 > state_.survey.spare_address_space())
    monitor_.with_parking([](Parking& parking) { return parking.restore_all(), true; });

  const Time began = now();
  BoundedVector<Watch*, kBatchSpans> dense;
  size_t bytes = 0;
  while (!queue_.empty() && !dense.full() && bytes < state_.batch_bytes) {
    Watch& watch = queue_.front();
    queue_.pop_front();
    bytes += watch.span.run.range.size;
    if (watch.parked.state != State::kParked) {
      state_.stay(watch.span, observe(watch) ? Stay::kInUse : Stay::kInterrupted);
    } else if (!merge(watch)) {
      dense.push_back(&watch);
    }
  }
  spill({dense.begin(), dense.size()});
  if (bytes != 0) state_.note_write(bytes, now() - began);
  return !queue_.empty();
}

/// Returns whether it has ended the watch.
bool ParkingLot::merge(Watch& watch) {
  Span& span = watch.span;
  const arena::Owned<Merge> merge =
      is_worth_merging(span) ? plan_merge(state_, span, monitor_.returned(watch.parked)) : nullptr;
  if (!merge) return false;
  if (merge->copy_from(watch.parked.lot.page(0)) && merge->sync()) merge->swap_parked(monitor_, watch.parked);
  monitor_.unpark(watch.parked);

  conclude_merge(state_, span, *merge);
  return true;
}

void ParkingLot::spill(std::span<Watch* const> watches) {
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

void ParkingLot::swap_in_file(Watch& watch, const Transfer& transfer, Sharing sharing) {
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

    span.run.note_use((transfer.pages | hot).count());
    state_.note_spill(span, transfer.pages.count());
    return state_.settle(span, hot.count());
  }

  if (transfer.error != 0) state_.disk.report_failure(transfer.error);
  if (transfer.segment != nullptr) transfer.segment->vacate_unused(transfer.range);
  monitor_.unpark(watch.parked);
  if (watch.parked.state != State::kInPlace)
    return state_.stay(span, observe(watch) ? Stay::kInUse : Stay::kInterrupted);
  if (state_.may_offer_to_swap()) return offer_to_swap(state_, span, transfer.pages, true);
  state_.stay(span, Stay::kNoDisk);
}

}  // namespace stanch
