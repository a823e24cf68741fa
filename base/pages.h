// Sizes, and ranges of whole pages.
#pragma once

#include <sys/auxv.h>
#include <algorithm>
#include <cstddef>
#include <cstdint>

namespace stanch {

inline constexpr size_t kKiB = size_t{1} << 10;
inline constexpr size_t kMiB = size_t{1} << 20;
inline constexpr size_t kGiB = size_t{1} << 30;
inline constexpr size_t kTiB = size_t{1} << 40;

/// The only size of page that the runtime works with. Under another it leaves the process to jemalloc.
inline constexpr size_t kPageSize = 4 * kKiB;
inline size_t kernels_page_size() { return getauxval(AT_PAGESZ); }
/// The unit in which address space is handed out.
inline constexpr size_t kBlockSize = 64 * kKiB;
/// What one page table maps. Replacing a whole chunk frees its table.
inline constexpr size_t kChunkSize = 2 * kMiB;
inline constexpr size_t kChunkPages = kChunkSize / kPageSize;

/// An address below this comes from a null pointer. Nothing is mapped there.
inline constexpr uintptr_t kNearNull = 64 * kKiB;

/// `unit` is a power of two.
constexpr size_t round_down(size_t value, size_t unit) { return value & ~(unit - 1); }
constexpr size_t round_up(size_t value, size_t unit) { return round_down(value + unit - 1, unit); }

inline uintptr_t address_of(const void* pointer) { return reinterpret_cast<uintptr_t>(pointer); }
inline std::byte* pointer_at(uintptr_t address) { return reinterpret_cast<std::byte*>(address); }

struct PageRange {
  std::byte* begin = nullptr;
  size_t size = 0;

  /// The pages that hold any of `size` bytes at `start`.
  static PageRange covering(const void* start, size_t size) {
    const uintptr_t first = round_down(address_of(start), kPageSize);
    return {pointer_at(first), round_up(address_of(start) + size, kPageSize) - first};
  }

  [[nodiscard]] std::byte* end() const { return begin + size; }
  [[nodiscard]] size_t pages() const { return size / kPageSize; }
  [[nodiscard]] std::byte* page(size_t index) const { return begin + index * kPageSize; }
  [[nodiscard]] PageRange slice(size_t first, size_t count) const { return {page(first), count * kPageSize}; }
  [[nodiscard]] bool contains(const void* pointer) const { return address_of(pointer) - address_of(begin) < size; }
  [[nodiscard]] bool overlaps(PageRange other) const { return begin < other.end() && other.begin < end(); }
  [[nodiscard]] PageRange overlap_with(PageRange other) const {
    std::byte* first = std::max(begin, other.begin);
    return {first, overlaps(other) ? static_cast<size_t>(std::min(end(), other.end()) - first) : 0};
  }
};

inline bool page_is_zero(const std::byte* page) {
  return page[0] == std::byte{0} && __builtin_memcmp(page, page + 1, kPageSize - 1) == 0;
}

}  // namespace stanch
