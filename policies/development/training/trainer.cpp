#include "policies/development/training/trainer.h"

#include "base/counters.h"
#include "base/profile/slack.h"
#include "base/spare_stack.h"
#include "uffd/survey.h"

namespace stanch {
namespace {

constexpr size_t kLargestWatched = 64 * kMiB;

/// The host's wait for a fault cannot be timed from here. It is several times less without a hypervisor.
constexpr Duration kFaultCost = 100us;

/// A record's note: its series, and that series' count once it was allocated.
constexpr int kBirthBits = 40;
uint64_t birth_of(const Record& record) { return record.note & ((uint64_t{1} << kBirthBits) - 1); }

Row* row_of(Tracked object) {
  return object.slab->style == Slab::Style::kWatched ? static_cast<Row*>(object.slab) : nullptr;
}

bool is_watched(Tracked object) { return row_of(object) != nullptr && !row_of(object)->is_passed_over; }

/// Arming takes a row's frames away. The host may have handed them to the kernel or a device, or be running on them.
bool must_stay(const Row& row) {
  constexpr size_t kSmallestTransfer = 512;
  constexpr size_t kStackReach = 4 * kPageSize;
  if (span_of(row.begin)->run.exempt ||
      row.range.overlaps({pointer_at(current_stack_pointer() - kStackReach), 2 * kStackReach}))
    return true;
  return row.records[0].size >= kSmallestTransfer && (Survey::may_pin_unseen() || Survey::has_pinned_pages());
}

}  // namespace

Series* Trainer::series_of(StackId stack, ThreadSlot thread_slot) {
  const auto index = static_cast<size_t>(stack);
  if (index >= sites_.size() && !sites_.resize(index + 1)) return nullptr;
  if (sites_[index] == nullptr && (sites_[index] = arena::create<Evidence>()) == nullptr) return nullptr;
  Evidence& site = *sites_[index];
  for (Series** link = &site.series; *link != nullptr; link = &(*link)->next) {
    Series* series = *link;
    if (series->thread_slot != thread_slot) continue;
    *link = series->next;
    series->next = std::exchange(site.series, series);
    return series;
  }
  Series* series = series_.size() >> (64 - kBirthBits) == 0 ? arena::create<Series>() : nullptr;
  if (series == nullptr || !series_.push_back(series)) return nullptr;
  series->site = &site;
  series->thread_slot = thread_slot;
  series->index = static_cast<uint32_t>(series_.size() - 1);
  series->next = std::exchange(site.series, series);
  return series;
}

Series& Trainer::series_of(const Record& record) const { return *series_[record.note >> kBirthBits]; }

uint64_t Trainer::age_of(const Record& record) const { return series_of(record).count - birth_of(record) + 1; }

Placed Trainer::allocate(size_t size, size_t alignment, StackId stack, ThreadSlot thread_slot) {
  collect();
  if (++allocations_ % 64 == 0) budget_.advance();
  Series* series = series_of(stack, thread_slot);
  if (series == nullptr) return {};
  Evidence& site = *series->site;

  Row* row = nullptr;
  if (size <= kLargestWatched && alignment <= kPageSize) {
    const bool fills_a_row = size >= profile::kLargestRow / 2;
    if (site.wants_sample(budget_.percent_used()) || (site.keeps_many() && fills_a_row)) {
      row = take_sample(*series, size);
    } else if (site.keeps_many()) {
      row = open_row(*series, size, alignment);
    }
  }
  // Apart from the others, a site that leaks gets no address that a stale pointer to one of theirs still holds.
  const size_t group = site.keeps_some() ? 1 + static_cast<size_t>(stack) % (PackedHeap::kGroups - 1) : 0;
  Placed placed = row != nullptr ? PackedHeap::take_slot(*row, size, stack)
                                 : packed_heap.allocate(size, alignment, 0, stack, group);
  if (!placed.object) return {};

  const uint64_t birth = series->count.load(std::memory_order_relaxed) + 1;
  series->count.store(birth, std::memory_order_relaxed);
  placed.object.record->note = uint64_t{series->index} << kBirthBits | birth;
  placed.object.record->is_early = ++site.run.allocations <= profile::kEarlyObjects;
  site.run.bytes += size;
  ++site.run.live;
  site.largest = std::max<uint64_t>(site.largest, size);
  site.is_news = true;
  if (row != nullptr) {
    ++row->live;
    row->youngest = birth;
    row->Wire::used = std::max<size_t>(static_cast<size_t>(placed.object.end() - row->begin), 1);
    placed.zeroed = !row->is_sample() || row->range.size != kPageSize;
    if (row->is_sample()) schedule(*row);
  }
  // A row must not stay open while its site's objects go elsewhere, or its older ones would never be watched.
  if (const Row* open = series->open;
      open != nullptr &&
      (open->fresh == open->slots ||
       birth - birth_of(open->records[0]) + 1 >= std::min<uint64_t>(2 * open->slots, profile::slack_for(site.largest))))
    close_row(*series);
  arm_due_rows(*series);
  return placed;
}

Row* Trainer::make_row(Series& series, size_t bytes, size_t slot_size) {
  const TimeBudget::Charge charge(budget_);
  Row* row = rows_.make(bytes, slot_size);
  if (row != nullptr) row->series = &series;
  return row;
}

Row* Trainer::take_sample(Series& series, size_t size) {
  Evidence& site = *series.site;
  Row*& spares = site.keeps_some() ? series.spare : spare_samples_;
  Row* row = size < kPageSize ? spares : nullptr;
  if (row != nullptr) {
    spares = std::exchange(row->next_spare, nullptr);
    row->series = &series;
    row->fresh = 0;
    row->stride = 1;
    row->is_passed_over = false;
  } else {
    row = make_row(series, round_up(size + 1, kPageSize), round_up(size + 1, kPageSize));
    ++site.paid;
  }
  if (row == nullptr) return nullptr;
  row->is_untried = true;
  ++site.untried;
  count(Counter::kWatchedSamples);
  return row;
}

Row* Trainer::open_row(Series& series, size_t size, size_t alignment) {
  if (series.open != nullptr && (size >= series.open->slot_size || series.open->slot_size % alignment != 0))
    close_row(series);
  if (series.open != nullptr) return series.open;
  // A row's slots suit the site's larger objects too, unless that would waste most of it.
  const size_t slot_size =
      round_up(std::min({series.site->largest, 4 * size + 256, profile::kLargestRow / 2 - 1}) + 1, 16);
  const size_t slot = round_up(std::max(slot_size, size + 1), std::max<size_t>(alignment, 16));
  // Small rows show more, and cost more.
  const size_t wanted = budget_.percent_used() < 50
                            ? 0
                            : std::min(series.site->run.live / 2, profile::slack_for(series.site->largest)) * slot;
  return series.open =
             make_row(series, std::min(round_up(std::max(2 * slot, wanted), kPageSize), profile::kLargestRow), slot);
}

void Trainer::close_row(Series& series) {
  Row& row = *std::exchange(series.open, nullptr);
  row.live != 0 ? schedule(row) : discard(row);
}

uint64_t Trainer::due_count(const Row& row) {
  const Evidence& site = *row.series->site;
  // Where every object is in use, each row would otherwise raise the bound a little in its turn.
  const bool holds_back = site.looks_unbounded() && !row.is_untried;
  return row.youngest + site.run.bound + std::max(row.stride, holds_back ? site.run.bound / 2 : 0) - 1;
}

void Trainer::schedule(Row& row) {
  row.due = due_count(row);
  row.series->waiting.insert(row);
}

void Trainer::arm_due_rows(Series& series) {
  const uint64_t clock = series.count.load(std::memory_order_relaxed);
  while (hold_offs_ == 0 && !series.waiting.empty() && series.waiting.begin()->due <= clock) {
    Row& row = *series.waiting.begin();
    row.due_hook.unlink();
    if (due_count(row) > clock) {
      schedule(row);
      continue;
    }
    const TimeBudget::Charge charge(budget_);
    Evidence& site = *series.site;
    row.clock = &series.count;
    row.is_passed_over = must_stay(row);
    const Tripwires::Arming arming = row.is_passed_over ? Tripwires::Arming::kFailed : wires_.arm(row);
    if (arming == Tripwires::Arming::kNotNow) return schedule(row);
    const bool was_untried = std::exchange(row.is_untried, false);
    site.untried -= was_untried ? 1 : 0;
    site.paid += row.is_sample() ? 1 : 0;
    has_missed_ = has_missed_ || (arming == Tripwires::Arming::kFailed && !row.is_passed_over);
    if (arming == Tripwires::Arming::kFailed) continue;
    site.run.quiet += was_untried ? 1 : 0;
    count(Counter::kArmings);
  }
}

void Trainer::collect() {
  while (wires_.any_tripped()) {
    auto* row = static_cast<Row*>(wires_.take_tripped());
    if (row == nullptr) return;
    Evidence& site = *row->series->site;
    if (row->touched != nullptr) {
      count(Counter::kTouches);
      budget_.charge(kFaultCost);
      site.paid += row->is_sample() ? 1 : 0;
      // The kernel reports only the page when it touches several, as it does for a system call.
      const Tracked object = Tracked::at(row->touched);
      const Record& record = object.is_live() ? *object.record
                                              : *std::ranges::find(row->Slab::used(), Record::State::kLive,
                                                                   [](const Record& each) { return each.state; });
      site.note_touch(row->touched_at - birth_of(record) + 1);
      row->stride *= 2;
    } else {
      // A host that keeps forking would otherwise pay to arm every row again each time.
      row->stride = std::max(2 * row->stride, 2 * (row->series->count - row->youngest));
    }
    row->stride = std::min(row->stride, uint64_t{1} << kBirthBits);
    schedule(*row);
  }
}

void Trainer::note_touch(Tracked object) { series_of(*object.record).site->note_touch(age_of(*object.record)); }

void Trainer::free(Tracked object) {
  collect();
  Series& series = series_of(*object.record);
  Evidence& site = *series.site;
  Row* row = row_of(object);

  if (!object.record->is_early) site.note_held(age_of(*object.record), is_watched(object));
  --site.run.live;
  if (row == nullptr) return PackedHeap::release(object);
  object.record->state = Record::State::kFree;
  if (--row->live == 0 && row != series.open) discard(*row);
}

void Trainer::discard(Row& row) {
  Series& series = *row.series;
  row.due_hook.unlink();
  if (std::exchange(row.is_untried, false)) {
    --series.site->untried;
    ++series.site->run.quiet;
  }
  const bool is_in_place = wires_.drop(row);
  Row*& spares = series.site->keeps_some() ? series.spare : spare_samples_;
  if (is_in_place && row.is_sample() && row.range.size == kPageSize) {
    row.next_spare = std::exchange(spares, &row);
    return;
  }
  const TimeBudget::Charge charge(budget_);
  rows_.destroy(row);
}

void Trainer::note_scanned(Tracked object) {
  Evidence& site = *series_of(*object.record).site;
  if (object.record->reach < Reach::kPossiblyLost) {
    ++site.run.lost;
  } else if (!object.record->is_early) {
    site.note_held(age_of(*object.record), is_watched(object));
  }
}

void Trainer::reset_in_child() {
  wires_.reset_in_child();
  hold_offs_ = 0;
  budget_ = fresh_budget();
  for (Evidence* site : sites_) {
    if (site != nullptr) site->is_news = false;
  }
}

}  // namespace stanch
