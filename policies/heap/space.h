// The heap's addresses: one range, mapped as it is needed, and a table from each block to its span.
//
// Nothing is reserved ahead, so a limit on address space, even one set later, costs the host nothing. The range lies
// far from where the kernel places mappings. One that lands in it anyway is stepped over, and has no span.
#pragma once

#include <atomic>

#include "base/pages.h"
#include "policies/heap/free_ranges.h"

namespace stanch {

struct Span;

struct HeapRange {
  uintptr_t base = 0;
  /// free() looks at each address that is less than this far from the base. That is the heap's extent, or in check mode
  /// every address.
  std::atomic<size_t> screened{0};
  std::atomic<size_t> extent{0};
  std::atomic<Span*>* table = nullptr;
  std::atomic<bool> has_foreign_mappings{false};
  std::atomic<bool> has_had_holes{false};  ///< The host has unmapped some of it, and may map its own memory there.
};

inline constinit HeapRange heap_range asm("stanch_heap_range");

/// One subtraction and one comparison: false for nearly everything that jemalloc holds, and for null.
inline bool may_be_ours(const void* pointer) {
  return address_of(pointer) - heap_range.base < heap_range.extent.load(std::memory_order_relaxed);
}

inline PageRange all_heap_addresses() { return {pointer_at(heap_range.base), heap_range.extent}; }
inline bool may_hold_ours(PageRange range) { return range.overlaps(all_heap_addresses()); }

/// For an address that may be ours.
inline Span* span_of_ours(const void* pointer) {
  return heap_range.table[(address_of(pointer) - heap_range.base) / kBlockSize].load(std::memory_order_relaxed);
}

/// The span that holds `pointer`, or null. Any thread may ask about an object that it could free.
inline Span* span_of(const void* pointer) {
  if (!may_be_ours(pointer)) [[likely]] {
    return nullptr;
  }
  return span_of_ours(pointer);
}

/// Hands out blocks, which read as zeros. The heap's lock guards it.
class Space {
 public:
  /// Chooses the range. `seed` should be unpredictable.
  explicit Space(uint64_t seed);

  /// `size` is whole blocks, and `alignment` a power of two. Null if the addresses cannot be had.
  std::byte* take(size_t size, size_t alignment);
  /// Takes exactly `range`, if it is free.
  bool take_at(PageRange range);
  /// Where ranges that read as zeros are put back.
  FreeRanges& gaps() { return gaps_; }
  /// Where ranges that the host has unmapped are put back. They stay unmapped until map_vacated() makes them gaps.
  FreeRanges& vacated() { return vacated_; }
  void map_vacated();

  /// Takes back a range that reads as zeros, and hands it out again only when there are no other addresses.
  void set_aside(PageRange range);

  static void assign(PageRange range, Span* span);

  /// Makes `range` zeroed, untouched memory again. `remap` also undoes any mapping, protection, lock or advice.
  /// It needs no lock.
  static bool wipe(PageRange range, bool remap);

 private:
  bool grow(size_t size);

  FreeRanges gaps_;
  FreeRanges vacated_;
  FreeRanges spent_;
  size_t table_bytes_ = 0;
};

}  // namespace stanch
