// Finding what may be a pointer into the heap, at any alignment and under any tag in its high bits. Plain logic.
#pragma once

#include <algorithm>
#include <bit>
#include <cstring>

#include "base/pages.h"
#include "cpu/vectors.h"

namespace stanch::proof {

/// An address in our heap has 47 bits, so this many of its bytes tell.
inline constexpr size_t kPointerBytes = 6;

/// Calls `visit(address)` at least once for each address in `targets` that `size` bytes hold. It reads no others.
template <class Visit>
[[gnu::always_inline]] inline void for_each_pointer(const std::byte* bytes, size_t size, PageRange targets,
                                                    Visit visit) {
  const auto look_at = [&](size_t offset) {
    uint32_t low = 0;
    uint16_t high = 0;
    std::memcpy(&low, bytes + offset, sizeof low);
    std::memcpy(&high, bytes + offset + sizeof low, sizeof high);
    const uintptr_t address = uintptr_t{high & 0x7fffU} << 32 | low;
    if (address - address_of(targets.begin) <= targets.size) visit(address);
  };
  constexpr size_t kStep = 16;
  constexpr size_t kWindow = kStep + kPointerBytes - 1;
  if (size < kWindow) {
    for (size_t offset = 0; offset + kPointerBytes <= size; ++offset) look_at(offset);
    return;
  }

  // The top two bytes rule out nearly everything, for sixteen offsets at a time. Doubling them drops the tag's bit.
  const auto top_of = [](const std::byte* address) { return static_cast<uint16_t>(address_of(address) >> 32 << 1); };
  const uint16_t lowest = top_of(targets.begin);
  const auto width = static_cast<uint16_t>(top_of(targets.end()) - lowest);
  const auto candidates = [&](size_t offset) { return cpu::doubled_in_range(bytes + offset + 4, lowest, width); };
  for (size_t offset = 0;; offset = std::min(offset + kStep, size - kWindow)) {
    for (unsigned found = candidates(offset) | candidates(offset + 1) << 1; found != 0; found &= found - 1)
      look_at(offset + static_cast<size_t>(std::countr_zero(found)));
    if (offset == size - kWindow) return;
  }
}

}  // namespace stanch::proof
