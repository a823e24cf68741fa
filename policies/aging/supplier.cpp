#include "policies/aging/supplier.h"

#include "base/kernel/pinning.h"
#include "base/options.h"
#include "policies/heap/heap.h"
#include "policies/heap/sharing.h"

namespace stanch {
namespace {

/// The stock should outlast the keeper's longest waits for the disk, also if a burst begins during one. It takes disk
/// blocks and addresses, but no RAM.
constexpr size_t kLeastStock = 32 * kMiB;
constexpr size_t kMostStock = 256 * kMiB;

}  // namespace

size_t Supplier::wanted_bytes() const {
  // A slow leak asks rarely, and a span that finds no stock stays anonymous.
  if (last_demand_ == Time{} || now() - last_demand_ > std::max<Duration>(8 * options.stale, 2s))
    return last_demand_ != Time{} && counter(Counter::kSharedBytes) != 0 ? kChunkSize : 0;
  const size_t paced = std::clamp(round_up(static_cast<size_t>(recent_bytes_), kChunkSize), kLeastStock, kMostStock);
  return std::clamp<size_t>(round_down(state_.survey.spare_address_space(), kChunkSize), kChunkSize, paced);
}

void Supplier::step() {
  const Demand demand = heap->take_demand();
  const std::chrono::duration<double> since_last = now() - std::exchange(last_step_, now());
  recent_bytes_ = recent_bytes_ / (1 + 2 * since_last.count()) + static_cast<double>(demand.taken + demand.shortage);
  in_stock_ = demand.in_stock;
  if (demand.taken != 0 || demand.shortage != 0) last_demand_ = now();

  const bool is_in_use = last_demand_ != Time{} || in_stock_ != 0 || counter(Counter::kSharedBytes) != 0;
  if (options.spill_dir.empty() || !state_.may_park_or_share || (is_in_use && !state_.may_share())) {
    abandon();
    // Older kernels do pin a shared page, and a private copy of it would part from the device's.
    const bool may_be_pinned =
        counter(Counter::kSharedBytes) != 0 && Survey::has_pinned_pages() && !pins_private_file_pages();
    if (!may_be_pinned) sharing::make_all_private();
    return;
  }

  if (state_.survey.limits_address_space()) state_.survey.refresh(now());
  const size_t wanted = wanted_bytes();
  const bool may_add = state_.disk.is_accepting(now()) && now() >= resting_until_;
  const bool is_needed = !state_.conditions.parks || pressure::overflows(demand.shortage + pressure::reserve());
  if (may_add && is_needed && (demand.shortage != 0 || in_stock_ < wanted / 2)) {
    const size_t least = std::max(demand.shortage, kChunkSize);
    size_t size = std::max(least, round_up(wanted - std::min(wanted, in_stock_), kChunkSize));
    int error = add(size);
    while (error != 0 && size > least) {
      size = std::max(least, round_down(size / 4, kChunkSize));
      error = add(size);
    }
    if (error != 0) resting_until_ = now() + std::min<Duration>(options.stale, 1s);
    if (error != 0 && error != EOPNOTSUPP) state_.disk.report_failure(error);
  } else if (in_stock_ > 2 * wanted && demand.shortage == 0 &&
             (!is_in_demand() || state_.survey.limits_address_space())) {
    trim(wanted);
  }

  const bool can_serve = (may_add && now() >= resting_until_) || (in_stock_ >= kChunkSize && demand.shortage == 0);
  heap->set_supply(!can_serve                ? Supply::kNever
                   : state_.conditions.parks ? Supply::kOverflow
                                             : Supply::kColdAndOverflow);
  heap->answer_demand(may_add ? wanted / 2 : 0);
}

int Supplier::add(size_t size) {
  state_.survey.refresh(now());
  if (!state_.survey.take_mappings(2)) return EOPNOTSUPP;
  PageRange rest = heap->take_for_stock(size);
  int error = rest.size != 0 ? 0 : EOPNOTSUPP;
  while (error == 0 && rest.size != 0) {
    const size_t offset = address_of(rest.begin) - heap_range.base;
    const PageRange part{rest.begin, std::min(rest.size, Segment::kSize - offset % Segment::kSize)};
    error = share(part);
    if (error == 0) rest = {part.end(), rest.size - part.size};
  }
  heap->return_addresses(rest);
  return error;
}

int Supplier::share(PageRange range) {
  int error = 0;
  Segment* segment = state_.disk.reserve_for_sharing(range, error);
  if (segment == nullptr) return error;
  Staging staging = segment->stage(range, Sharing::kShared);
  if (!staging || !staging.install(range)) {
    segment->vacate_unused(range);
    return EOPNOTSUPP;
  }
  heap->add_to_stock(range, *segment);
  in_stock_ += range.size;
  return 0;
}

bool Supplier::take_back(Span& span) {
  Run& run = span.run;
  if (in_stock_ >= std::max(2 * wanted_bytes(), is_in_demand() ? kMostStock : 0) || run.exempt || span.is_spent ||
      !sharing::forget(run))
    return false;
  const size_t size = run.range.size;
  const bool was_spilled = run.spilled;
  state_.disk.note_change();
  if (!run.segment->punch(run.range) || run.segment->reserve_for_sharing(run.range) != 0 ||
      !heap->return_to_stock(span))
    return false;
  if (was_spilled) uncount(Counter::kSpilledBytes, size);
  in_stock_ += size;
  return true;
}

void Supplier::trim(size_t kept) {
  for (;;) {
    const auto [range, segment] = heap->take_surplus(kept);
    if (segment == nullptr) return;
    in_stock_ -= std::min(in_stock_, range.size);
    if (!Space::wipe(range, true)) continue;  // The addresses are lost, and their blocks with them.
    segment->vacate_unused(range);
    state_.disk.note_change();
    heap->return_addresses(range);
  }
}

void Supplier::abandon() {
  heap->set_supply(Supply::kNever);

  trim(0);
}

}  // namespace stanch
