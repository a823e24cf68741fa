// Objects that each have a record: those of training, of check mode, and of guarded sites.
#pragma once

#include "base/size_class.h"
#include "policies/heap/space.h"
#include "policies/heap/span.h"
#include "uffd/tripwires.h"

namespace stanch {

/// Names a call stack. The layer above knows its frames.
enum class StackId : uint32_t { kNone = 0 };

/// What a leak scan found. Each outranks the ones before it.
enum class Reach : uint8_t { kLost, kIndirectlyLost, kPossiblyLost, kReachable };

/// Which calls may free an object.
enum class Family : uint8_t { kMalloc, kNew, kNewArray };

struct Record {
  enum class State : uint8_t { kFree, kLive, kQuarantined };

  uint64_t size : 48 = 0;  ///< As it was asked for.
  State state : 3 = State::kFree;
  Family family : 2 = Family::kMalloc;
  bool is_early : 1 = false;     ///< One of its site's first.
  bool was_overrun : 1 = false;  ///< That has been reported, so damage to its red zones is no news.
  bool is_random : 1 = false;    ///< It was guarded by chance, and not for its site.
  Reach reach = Reach::kLost;    ///< In a snapshot only.
  uint32_t offset = 0;           ///< From the start of the slot.
  StackId stack = StackId::kNone;
  /// While the slot is in use, its policy may keep anything here. Otherwise it names the next free slot.
  uint64_t note = 0;
};

/// Slots of one size, side by side.
struct Slab {
  enum class Style : uint8_t {
    kPacked,
    kWatched,  ///< It is a WatchedSlab.
    kGuarded,  ///< Each slot is inaccessible but for a live object's pages.
    kTraced,   ///< It is in the traced space.
  };

  std::byte* begin = nullptr;
  size_t slot_size = 0;
  uint32_t slots = 0;
  Style style = Style::kPacked;
  Record* records = nullptr;

  bool has_given_way = false;       ///< Some guard page has been opened, if only for a moment.
  bool may_hold_old_bytes = false;  ///< Some guard page could not be mapped anew.
  bool was_released_under_calls = false;
  bool is_released = false;      ///< It is no longer traced.
  uint16_t calls_under_way = 0;  ///< System calls that are using its mirror.
  uint32_t traps = 0;
  uint32_t fresh = 0;       ///< Slots from here on have never been used.
  uint32_t first_free = 0;  ///< Its index plus one.
  Slab* next_with_room = nullptr;
  Slab** bin = nullptr;  ///< The list that it is in whenever it has room. Null if it holds one large object.

  [[nodiscard]] std::span<Record> used() const { return {records, fresh}; }
};

/// While its wire is armed, its bytes are in the wire's copy.
struct WatchedSlab : Slab, Wire {};

/// The tenant of a lent span that holds slabs.
struct Region {
  PageRange range;
  Slab* only = nullptr;
  Slab** by_page = nullptr;  ///< If there are several.

  [[nodiscard]] Slab* slab_at(const void* address) const {
    return by_page != nullptr ? by_page[(address_of(address) - address_of(range.begin)) / kPageSize] : only;
  }
};

/// A slot and its record, or nothing.
struct Tracked {
  Slab* slab = nullptr;
  Record* record = nullptr;

  /// The slot that holds `address`, if it has ever been used. `span` is span_of(address), and holds slabs.
  static Tracked in(const Span& span, const void* address) {
    Slab* slab = static_cast<const Region*>(span.tenant)->slab_at(address);
    const size_t index = slab != nullptr ? (address_of(address) - address_of(slab->begin)) / slab->slot_size : 0;
    return slab != nullptr && index < slab->fresh ? Tracked{slab, &slab->records[index]} : Tracked{};
  }
  static Tracked at(const void* address) {
    const Span* span = span_of(address);
    return span != nullptr && span->use == Span::Use::kSlabs ? in(*span, address) : Tracked{};
  }

  explicit operator bool() const { return record != nullptr; }
  [[nodiscard]] bool is_live() const { return record != nullptr && record->state == Record::State::kLive; }
  [[nodiscard]] std::byte* slot() const {
    return slab->begin + static_cast<size_t>(record - slab->records) * slab->slot_size;
  }
  [[nodiscard]] std::byte* begin() const { return slot() + record->offset; }
  [[nodiscard]] std::byte* end() const { return begin() + record->size; }
};

/// Calls `visit(slab)` for each slab of a span that holds slabs.
template <class Visit>
void for_each_slab(const Span& span, Visit visit) {
  const Region& region = *static_cast<const Region*>(span.tenant);
  for (size_t page = 0; page < (region.by_page != nullptr ? region.range.pages() : 1); ++page) {
    Slab* slab = region.slab_at(region.range.page(page));
    if (slab != nullptr && (region.by_page == nullptr || slab->begin == region.range.page(page))) visit(*slab);
  }
}

}  // namespace stanch
