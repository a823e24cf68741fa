#include "base/kernel/memory_split.h"

#include "base/arena.h"
#include "base/kernel/proc.h"

namespace stanch {
namespace {

constexpr uintptr_t kGoHeapAddress = 0xc000000000;
constexpr size_t kLargestGuard = kMiB;
/// The kernel's own layout starts above this, and our heap lies below.
constexpr uintptr_t kLowestKernelChoice = 21 * kTiB;

}  // namespace

std::optional<MemorySplit> MemorySplit::read(const char* smaps_path, std::optional<PageRange> heap) {
  MemorySplit split;
  PageRange range;
  Holder holder{};
  uint64_t bytes = 0;
  const std::byte* guard_end = nullptr;
  MemorySplit before_mapping;
  const auto begin_mapping = [&](const proc::MapsLine& line) {
    // One that is shown again, having grown, counts once.
    if (line.range.begin == range.begin) split = before_mapping;
    before_mapping = split;
    range = line.range;
    const bool is_stack = line.name == "[stack]" || (range.begin == guard_end && line.permissions == "rw-p" &&
                                                     !line.name.starts_with('/') && range.size >= 4 * kPageSize);
    const bool is_mallocs = address_of(range.begin) - kJemallocAddress < kJemallocAddresses || line.name == "[heap]";
    holder = (heap && heap->contains(range.begin)) || arena::holds(range.begin) ? Holder::kSites
             : is_mallocs                                                       ? Holder::kMalloc
             : is_stack                                                         ? Holder::kStacks
                                                                                : Holder::kMappings;
    const bool is_guard = line.permissions == "---p" && range.size <= kLargestGuard && !line.name.starts_with('/');
    guard_end = is_guard ? range.end() : nullptr;
  };
  const auto end_mapping = [&](std::string_view flags) {
    if (!heap && holder != Holder::kMalloc && address_of(range.begin) < kLowestKernelChoice &&
        flags.find(" nh") != std::string_view::npos)
      holder = Holder::kSites;
    split.stacks += holder == Holder::kStacks ? 1 : 0;
    if (address_of(range.begin) - kGoHeapAddress < kTiB / 4) split.go_heap_bytes += bytes;
    split[holder] += std::exchange(bytes, 0);
  };
  const bool is_whole = proc::for_each_smaps_line(smaps_path, [&](std::string_view text) {
    if (proc::is_smaps_heading(text)) return begin_mapping(proc::MapsLine(text));
    if (text.starts_with("VmFlags:")) return end_mapping(text);
    const std::string_view label = take_word(text);
    if (label == "Anonymous:" || label == "Swap:") bytes += leading_number(trim(text)).value_or(0) * kKiB;
  });
  return is_whole ? std::optional(split) : std::nullopt;
}

}  // namespace stanch
