// jemalloc's size classes: 8, then steps of 16 up to 128, then four to each doubling. Sharing them means that nallocx,
// sized frees and malloc_usable_size agree whichever policy holds an object.
#pragma once

#include <array>
#include <bit>

#include "base/pages.h"

namespace stanch {

using SizeClass = uint32_t;

/// `size` is at most 2^62.
constexpr SizeClass size_class(size_t size) {
  if (size <= 8) return 0;
  if (size <= 128) return static_cast<SizeClass>((size + 15) / 16);
  const auto doubling = static_cast<SizeClass>(std::bit_width(size - 1));
  return 9 + (doubling - 8) * 4 + static_cast<SizeClass>((size - 1) >> (doubling - 3) & 3);
}

constexpr size_t class_size(SizeClass index) {
  if (index <= 8) return index == 0 ? 8 : size_t{index} * 16;
  return size_t{5 + (index - 9) % 4} << (5 + (index - 9) / 4);
}

constexpr size_t usable_size(size_t size) { return class_size(size_class(size)); }

/// Objects up to this size share spans, in slots. A larger one has its spans to itself.
inline constexpr size_t kLargestSlot = 256 * kKiB;
/// The one class that stands for every larger size, so that a site stays one site while its objects grow.
inline constexpr SizeClass kLargeClass = size_class(kLargestSlot) + 1;

constexpr SizeClass site_class(size_t size) { return size > kLargestSlot ? kLargeClass : size_class(size); }

inline constexpr size_t kLargestTabled = 4 * kKiB;
inline constexpr auto kClassTable = [] {
  std::array<uint8_t, kLargestTabled / 8 + 1> table{};
  for (size_t index = 0; index < table.size(); ++index) table[index] = static_cast<uint8_t>(size_class(index * 8));
  return table;
}();

inline constexpr auto kClassSizes = [] {
  std::array<uint16_t, size_class(kLargestTabled) + 1> table{};
  for (SizeClass index = 0; index < table.size(); ++index) table[index] = static_cast<uint16_t>(class_size(index));
  return table;
}();

/// site_class, by table for the common sizes.
inline SizeClass fast_site_class(size_t size) {
  if (size <= kLargestTabled) [[likely]] {
    return kClassTable[(size + 7) / 8];
  }
  return site_class(size);
}

}  // namespace stanch
