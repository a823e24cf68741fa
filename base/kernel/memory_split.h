// A process's anonymous memory, split by who holds it. It reads smaps, so it takes a millisecond or more.
#pragma once

#include <array>
#include <optional>
#include <string_view>

#include "base/pages.h"

namespace stanch {

/// jemalloc is asked to map its memory here, so that it can be told from the program's own, even from outside.
/// None of the kernel's own layouts starts near it.
inline constexpr uintptr_t kJemallocAddress = 24 * kTiB;
inline constexpr size_t kJemallocAddresses = kTiB / 2;

enum class Holder : uint8_t { kSites, kMalloc, kMappings, kStacks };
inline constexpr std::array<std::string_view, 4> kHolderNames{"sites", "malloc", "mappings", "stacks"};

struct MemorySplit {
  std::array<uint64_t, kHolderNames.size()> bytes{};  ///< In RAM or in swap.
  uint64_t stacks = 0;                                ///< How many there are.
  uint64_t go_heap_bytes = 0;                         ///< The part of the mappings where Go keeps its heap.

  uint64_t& operator[](Holder holder) { return bytes[static_cast<size_t>(holder)]; }
  uint64_t operator[](Holder holder) const { return bytes[static_cast<size_t>(holder)]; }

  /// `heap` is where our spans are. Without it, they are known by their advice against huge pages.
  static std::optional<MemorySplit> read(const char* smaps_path, std::optional<PageRange> heap);
};

}  // namespace stanch
