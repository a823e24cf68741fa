#include "policies/guard/checker.h"

#include "base/counters.h"
#include "base/options.h"

namespace stanch {
namespace {

using Kind = Incident::Kind;

constexpr size_t kMargin = 32;
constexpr std::byte kRedZoneByte{0xfb};

/// The host's first touch of a fresh page cannot be timed from here.
constexpr Duration kTouchCost = 10us;

// NOLINTNEXTLINE(clang-analyzer-core.NullDereference): an object that has a record has a slab.
bool is_guarded(Tracked object) { return object.slab->style == Slab::Style::kGuarded; }

/// Before the object, and after it.
std::array<std::span<std::byte>, 2> red_zones_of(Tracked object) {
  if (is_guarded(object)) {
    const PageRange pages = GuardPages::pages_of(object);
    return {{{pages.begin, object.begin()}, {object.end(), pages.end()}}};
  }
  return {{{object.begin() - kMargin, kMargin},
           {object.end(), std::min(object.slot() + object.slab->slot_size, object.end() + kPageSize)}}};
}

void paint_red_zones(Tracked object) {
  for (const std::span zone : red_zones_of(object)) std::ranges::fill(zone, kRedZoneByte);
}

bool is_untouched(std::span<const std::byte> zone) {
  return zone.empty() || (zone[0] == kRedZoneByte && std::memcmp(zone.data(), zone.data() + 1, zone.size() - 1) == 0);
}

/// Describes the stretch of `bytes` from the first to the last that `is_changed(offset)`.
template <class IsChanged>
Incident damage_in(Tracked object, std::span<const std::byte> bytes, IsChanged is_changed) {
  size_t first = 0;
  size_t end = bytes.size();
  while (first + 1 < end && !is_changed(first)) ++first;
  while (end > first + 1 && !is_changed(end - 1)) --end;
  return {Kind::kDamage, address_of(&bytes[first]), end - first, Incident::describe(object)};
}

}  // namespace

Checker::SiteRecord* Checker::record_of(StackId stack) {
  const auto index = static_cast<size_t>(stack);
  return index < sites_.size() || sites_.resize(index + 1) ? &sites_[index] : nullptr;
}

void Checker::suspect(StackId stack) {
  if (SiteRecord* site = record_of(stack)) site->is_suspect = true;
}

/// Sites that have had few guards go on after busy ones must stop, and a site that hoards them stops first.
bool Checker::can_afford(const SiteRecord& site, size_t size) const {
  const size_t open = guard_pages_.open_count();
  if (site.is_suspect || size > kLargestSlot) return true;
  if (open >= most_guarded_ / 8 * (site.open == 0 ? 8 : site.open < 16 ? 5 : 3)) return false;
  return budget_.percent_used() < (site.guarded < 4 ? 200 : site.guarded < 256 ? 100 : 70);
}

Placed Checker::allocate(size_t size, size_t alignment, Family family, StackId stack, Guard guard) {
  if (++allocations_ % 64 == 0) budget_.advance();
  SiteRecord* site = quarantine_ ? record_of(stack) : nullptr;
  if (site == nullptr) return {};
  Placed placed;
  if (guard_pages_.open_count() < most_guarded_ && (guard != Guard::kIfAffordable || can_afford(*site, size))) {
    const TimeBudget::Charge charge(budget_);
    const bool guard_start =
        options.guard == GuardSide::kStart ||
        (options.guard == GuardSide::kBoth && guard == Guard::kIfAffordable && site->guarded % 4 == 3);
    placed = guard_pages_.allocate(size, alignment, guard_start, stack);
    if (placed.object) paint_red_zones(placed.object);
    budget_.charge(kTouchCost * (std::min(size, kLargestSlot) / kPageSize));
  }
  if (placed.object) {
    ++site->guarded;
    ++site->open;
    count(Counter::kGuardedObjects);
  } else if (guard != Guard::kOrNothing) {
    placed = packed_heap.allocate(size, alignment, kMargin, stack);
    if (placed.object) paint_red_zones(placed.object);
  }
  if (!placed.object) return {};
  ++live_;
  placed.object.record->family = family;
  placed.object.record->was_overrun = false;
  placed.object.record->is_random = guard == Guard::kOrNothing;

  return placed;
}

void Checker::inspect(Tracked object, Findings& findings) {
  if (!object.is_live() && is_guarded(object)) return;
  // The host may have protected the object's pages, and its red zones with them.
  if (span_of(object.slot())->run.exempt) {
    const PageRange pages =
        is_guarded(object) ? GuardPages::pages_of(object) : PageRange::covering(object.slot(), object.slab->slot_size);
    if (pages.size != 0 && !sys::advise(pages, MADV_POPULATE_WRITE)) return;
    if (object.record->size % kPageSize != 0 && address_of(object.begin()) % kPageSize == 0) return;
  }
  for (const std::span zone : red_zones_of(object)) {
    if (is_untouched(zone) || findings.full()) continue;
    if (!object.record->was_overrun)
      findings.push_back(damage_in(object, zone, [&](size_t at) { return zone[at] != kRedZoneByte; }));
    std::ranges::fill(zone, kRedZoneByte);
  }
  const std::span<const std::byte> copy = object.is_live() ? std::span<const std::byte>() : quarantine_.copy_of(object);
  if (copy.empty() || findings.full() || std::memcmp(object.begin(), copy.data(), copy.size()) == 0) return;
  findings.push_back(
      damage_in(object, {object.begin(), copy.size()}, [&](size_t at) { return object.begin()[at] != copy[at]; }));
  std::memcpy(object.begin(), copy.data(), copy.size());
}

void Checker::free(void* pointer, Family family, StackId stack, Findings& findings) {
  const Tracked object = Tracked::at(pointer);
  if (const auto misuse = Incident::of_free(object, pointer, family)) {
    findings.push_back(*misuse);
    if (misuse->kind != Kind::kMismatchedFree) return;
  }
  inspect(object, findings);

  while (quarantine_.is_full_for(object.record->size)) {
    const Tracked aged = quarantine_.oldest();
    inspect(aged, findings);
    quarantine_.remove_oldest();
    PackedHeap::release(aged);
  }
  if (const PageRange pages = PageRange::covering(pointer, object.record->size); span_of(pointer)->run.exempt)
    sys::call(SYS_mprotect, pages.begin, pages.size, PROT_READ | PROT_WRITE);
  quarantine_.add(object, stack);
  --live_;
  if (!is_guarded(object)) return;
  const TimeBudget::Charge charge(budget_);
  --record_of(object.record->stack)->open;
  guard_pages_.close(object);
}

std::byte* Checker::patrol(std::byte* from, Findings& findings) {
  for (std::byte* at = from; may_be_ours(at);) {
    const Span* span = span_of(at);
    if (span != nullptr && span->use == Span::Use::kSlabs) {
      for_each_slab(*span, [&](Slab& slab) {
        for (Record& record : slab.used()) {
          if (record.state != Record::State::kFree && slab.style != Slab::Style::kTraced)
            inspect({&slab, &record}, findings);
        }
      });
    }
    if (findings.full()) return at;
    at = span != nullptr ? span->run.range.end() : at + kBlockSize;
  }
  return nullptr;
}

bool Checker::give_way(uintptr_t address) {
  if (!GuardPages::give_way(address)) return false;
  if (const Tracked object = Tracked::at(pointer_at(address))) {
    const uintptr_t first = std::max(round_down(address, kPageSize), address_of(object.begin()));
    const std::span<const std::byte> former = former_bytes(object, first);
    if (first / kPageSize == address / kPageSize)
      std::copy_n(former.begin(), std::min(former.size(), kPageSize - first % kPageSize), pointer_at(first));
  }
  return true;
}

void Checker::remember(uintptr_t address, std::span<const std::byte> bytes) const {
  GuardPages::poke(address, bytes);
  const std::span<const std::byte> former = former_bytes(Tracked::at(pointer_at(address)), address);
  std::copy_n(bytes.begin(), std::min(bytes.size(), former.size()), const_cast<std::byte*>(former.data()));
}

std::span<const std::byte> Checker::former_bytes(Tracked object, uintptr_t address) const {
  if (!object || object.record->state != Record::State::kQuarantined) return {};
  const std::span<const std::byte> copy = quarantine_.copy_of(object);
  return copy.subspan(std::min(address - address_of(object.begin()), copy.size()));
}

}  // namespace stanch
