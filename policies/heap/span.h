// A span: blocks that hold objects of one site and size class, all of about one age.
#pragma once

#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set_hook.hpp>
#include <span>

#include "base/page_set.h"
#include "policies/heap/age.h"
#include "policies/heap/freed_slots.h"
#include "policies/heap/space.h"
#include "policies/heap/tally.h"
#include "uffd/merge/page_mask.h"
#include "uffd/run.h"

namespace stanch {

using ListHook = boost::intrusive::list_member_hook<boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;

class Cursor;
struct Pool;

/// Names a thread that has allocated from the heap. Never reused, not even after a fork.
enum class OwnerId : uint64_t { kUnassigned = 0, kNobody = 1 };

/// The pages of a span that holds the host's own mappings.
struct MappedPages {
  PageSet live;
  PageSet holes;     ///< The host has unmapped them, so whatever is there now is not ours.
  PageSet replaced;  ///< The host has mapped something else over them.
};

/// Records are reused but never unmapped, so a thread that has just freed the last object may still look at one.
// NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): the fields are grouped by who uses them.
struct alignas(64) Span {
  enum class State : uint8_t {
    kUnused,
    kActive,   ///< A cursor allocates from it.
    kRetired,  ///< Waiting for its turn to be watched. A cursor may adopt it if it has room.
    kHeld,     ///< Retired, but never watched: it is exempt, or holds samples of sites that are not promoted.
    kClaimed,  ///< The keeper has it. Objects are freed from it, but none is allocated.
    kEmptied,  ///< Waiting for the keeper to release it.
    kSpare,    ///< Part of a freed large object, kept warm for the next one.
    kLent,     ///< Another policy has it, and it never ages.
  };
  enum class Use : uint8_t { kHeap, kRing, kSlabs };

  // Read on every free.
  std::atomic<OwnerId> owner{OwnerId::kNobody};
  Use use = Use::kHeap;
  bool is_guarded = false;  ///< Its slabs have guard pages.
  uint8_t padding = 0;      ///< The end of each slot that is no part of its object.
  Cursor* cursor = nullptr;
  void* tenant = nullptr;       ///< What the borrower of a lent span keeps about it.
  SampleNote* notes = nullptr;  ///< One for each slot, in a span of samples.
  uint64_t slot_reciprocal = 0;
  uint32_t slot_size = 0;  ///< 0 in a piece of a large object.
  uint32_t slots = 0;
  Run run;

  /// Counted after the bit is set, so it can dip below zero while the owner takes slots.
  std::atomic<int32_t> freed_count{0};
  FreedSlots freed;

  // The first piece of a large object describes the whole.
  size_t object_size = 0;
  size_t capacity = 0;
  SampleNote large_note;
  MappedPages* mapped = nullptr;  ///< In a piece of the host's mappings, which is part of no object.

  // Guarded by the heap's lock.
  Pool* pool = nullptr;
  State state = State::kUnused;
  bool was_claimed = false;
  bool adoptable = true;  ///< False while filling its holes would read pages back from disk.
  /// It holds reclaimed objects, so none of its addresses may show another object's bytes. Only the keeper sets it.
  bool is_spent = false;
  bool is_mixed = false;    ///< Another site has filled slots that its own had freed.
  uint64_t serial = 0;      ///< Changes whenever it may get new objects.
  uint64_t retired_at = 0;  ///< How many slots its pool had handed out when it retired.
  Time born{};
  Time due{};
  boost::intrusive::set_member_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>,
                                    boost::intrusive::optimize_size<true>>
      schedule_hook;
  ListHook list_hook;  ///< In its pool's roomy or held list, or in the list of emptied or unused spans.

  // The keeper's.
  Age age;
  ListHook sweep_hook;  ///< Linked while the span is file-backed.

  /// Whether the mapping at `page` is one that the host has put in place of ours.
  [[nodiscard]] bool has_lost(const std::byte* page) const {
    return mapped != nullptr &&
           (mapped->holes | mapped->replaced).contains(static_cast<size_t>(page - run.range.begin) / kPageSize);
  }
  [[nodiscard]] bool is_large() const { return slot_size == 0; }
  [[nodiscard]] size_t words() const { return (slots + 63) / 64; }
  [[nodiscard]] std::byte* slot(size_t index) const { return run.range.begin + index * slot_size; }
  /// Exact for any offset within a chunk.
  [[nodiscard]] size_t slot_of(const void* object) const {
    return (address_of(object) - address_of(run.range.begin)) * slot_reciprocal >> kReciprocalShift;
  }
  static constexpr int kReciprocalShift = 40;
  /// `product` is an offset times the reciprocal.
  [[nodiscard]] bool is_slot_start(uint64_t product) const {
    return product % (uint64_t{1} << kReciprocalShift) < slot_reciprocal;
  }
  [[nodiscard]] bool is_marked_free(size_t slot) const { return (freed.peek(slot / 64) >> slot % 64 & 1) != 0; }

  /// With this many slots freed, a span is worth allocating from again. With fewer, it is mostly survivors.
  /// A table whose entries are replaced at random leaves this many idle in every span, so it must be well below the
  /// reserve's share of the limit.
  [[nodiscard]] int32_t roomy_count() const {
    return static_cast<int32_t>(std::max(slots / 32, std::clamp(slots / 16, 2U, 8U)));
  }
  [[nodiscard]] bool is_roomy() const { return freed_count.load(std::memory_order_relaxed) >= roomy_count(); }
  [[nodiscard]] bool invites_cursors() const { return adoptable && !is_spent && is_roomy(); }
  [[nodiscard]] bool is_empty() const {
    return freed_count.load(std::memory_order_acquire) == static_cast<int32_t>(slots);
  }

  /// The pages that hold part of a live object. While the span is claimed, the set can only shrink.
  [[nodiscard]] PageSet live_pages() const;
  /// Likewise their bytes, into one empty mask for each page. Not for a large object.
  void mark_live_bytes(std::span<PageMask> masks) const;
};

/// `visit` may release the span. It needs the heap's lock, unless the caller owns the objects in `range`.
template <class Visit>
void for_each_span_in(PageRange range, Visit visit) {
  const uintptr_t end = std::min(address_of(range.end()), heap_range.base + heap_range.extent);
  for (uintptr_t at = std::max(round_down(address_of(range.begin), kBlockSize), heap_range.base); at < end;) {
    Span* span = span_of(pointer_at(at));
    at = std::max(span != nullptr ? address_of(span->run.range.end()) : 0, at + kBlockSize);
    if (span != nullptr) visit(*span);
  }
}

/// Identifies a span as a snapshot saw it. It stops matching once the span has been allocated from, or released.
struct SpanName {
  std::byte* address = nullptr;
  uint64_t serial = 0;

  bool operator==(const SpanName&) const = default;
};

using SpanList = boost::intrusive::list<Span, boost::intrusive::member_hook<Span, ListHook, &Span::list_hook>,
                                        boost::intrusive::constant_time_size<false>>;

}  // namespace stanch
