#include "policies/heap/space.h"

#include "base/random.h"
#include "base/sys.h"

namespace stanch {
namespace {

constexpr size_t kLargestHeap = 2 * kTiB;
constexpr size_t kTableSize = kLargestHeap / kBlockSize * sizeof *heap_range.table;

#ifdef __SANITIZE_THREAD__
// TSan's shadow memory takes the usual place.
constexpr uintptr_t kLowestBase = 64 * kGiB;
constexpr uintptr_t kHighestBase = 128 * kGiB;
#else
// Above the hints of Go's and Java's heaps, and below the lowest start of the kernel's own layout.
constexpr uintptr_t kLowestBase = 2 * kTiB;
constexpr uintptr_t kHighestBase = 18 * kTiB;
#endif

constexpr size_t kGrowthStep = 2 * kChunkSize;
/// Memory that is mapped on each side of the heap and never handed out. A stray access just outside an object is
/// harmless under other allocators, so it must be for our first and last objects too.
constexpr size_t kMargin = 2 * kBlockSize;

sys::Result map_at(PageRange range, int placement) {
  const sys::Result result = sys::call(SYS_mmap, range.begin, range.size, PROT_READ | PROT_WRITE,
                                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | placement, -1, 0);
  // A huge page would make the unused end of each active span resident.
  if (result) sys::advise(range, MADV_NOHUGEPAGE);
  return result;
}

/// Our mappings reserve no swap, so the kernel would grant a request that it refuses jemalloc or glibc.
bool kernel_would_grant(size_t size) {
  if (size < kGiB) return true;
  std::byte* trial =
      sys::call(SYS_mmap, nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0).pointer();
  return trial != nullptr && sys::unmap({trial, size});
}

}  // namespace

Space::Space(uint64_t seed) {
  heap_range.base = round_down(kLowestBase + Random{seed}.below(kHighestBase - kLowestBase), kChunkSize);
  heap_range.table = reinterpret_cast<std::atomic<Span*>*>(heap_range.base - kMargin - kTableSize);
}

bool Space::grow(size_t size) {
  size = round_up(size, kGrowthStep);
  if (!kernel_would_grant(size)) return false;
  size_t start = heap_range.extent.load(std::memory_order_relaxed);
  for (size_t step_over = kGrowthStep; start + size <= kLargestHeap; start += step_over, step_over *= 2) {
    const size_t table_bytes = round_up((start + size) / kBlockSize * sizeof *heap_range.table, kBlockSize);
    if (table_bytes > table_bytes_) {
      const PageRange more{reinterpret_cast<std::byte*>(heap_range.table) + table_bytes_, table_bytes - table_bytes_};
      if (!map_at(more, MAP_FIXED_NOREPLACE)) return false;
      table_bytes_ = table_bytes;
    }
    const PageRange range{pointer_at(heap_range.base + start), size};
    // The margin above the heap becomes the start of the new range, unless a foreign mapping lies between them.
    const bool extends = start != 0 && start == heap_range.extent.load(std::memory_order_relaxed);
    const sys::Result mapped = map_at(
        extends ? PageRange{range.begin + kMargin, size} : PageRange{range.begin, size + kMargin}, MAP_FIXED_NOREPLACE);
    // Without our advice the lower margin stays a mapping of its own, so the heap's first begins where the heap does.
    if (mapped && !extends) sys::map_anonymous(kMargin, range.begin - kMargin, MAP_FIXED_NOREPLACE);
    if (mapped.error() == EEXIST) {
      heap_range.has_foreign_mappings = true;
      continue;
    }
    if (!mapped) return false;
    heap_range.extent.store(start + size, std::memory_order_release);
    heap_range.screened = std::max(heap_range.screened.load(), start + size);
    gaps_.put(range);
    return true;
  }
  return false;
}

void Space::map_vacated() {
  while (vacated_.bytes() != 0) {
    const PageRange range = vacated_.highest();
    vacated_.take_at(range);
    // If the host has mapped something there since, the addresses are lost.
    if (map_at(range, MAP_FIXED_NOREPLACE)) gaps_.put(range);
  }
}

std::byte* Space::take(size_t size, size_t alignment) {
  if (size > kLargestHeap || alignment > kLargestHeap) return nullptr;
  if (std::byte* found = gaps_.take(size, alignment)) return found;
  return (grow(size + alignment - kBlockSize) ? gaps_ : spent_).take(size, alignment);
}

void Space::set_aside(PageRange range) {
  spent_.put(range);
  // Left alone, their page tables and their entries in our table would grow with the leak.
  const auto whole_unit_around = [&](size_t unit) {
    const PageRange around{pointer_at(heap_range.base + round_down(address_of(range.begin) - heap_range.base, unit)),
                           unit};
    return spent_.free_until(around.begin) >= around.end() ? around : PageRange{};
  };
  if (const PageRange chunk = whole_unit_around(kChunkSize); chunk.size != 0) map_at(chunk, MAP_FIXED);
  if (const PageRange listed = whole_unit_around(kPageSize / sizeof *heap_range.table * kBlockSize); listed.size != 0) {
    auto* entries = heap_range.table + (address_of(listed.begin) - heap_range.base) / kBlockSize;
    sys::advise({reinterpret_cast<std::byte*>(entries), kPageSize}, MADV_DONTNEED);
  }
}

bool Space::take_at(PageRange range) {
  std::byte* free_until = gaps_.free_until(range.begin);
  const bool reaches_the_top = address_of(free_until) == heap_range.base + heap_range.extent;
  if (free_until < range.end() && reaches_the_top) grow(static_cast<size_t>(range.end() - free_until));
  return gaps_.take_at(range);
}

void Space::assign(PageRange range, Span* span) {
  std::atomic<Span*>* entry = heap_range.table + (address_of(range.begin) - heap_range.base) / kBlockSize;
  for (size_t block = 0; block < range.size / kBlockSize; ++block) entry[block].store(span, std::memory_order_release);
}

bool Space::wipe(PageRange range, bool remap) {
  return (!remap && sys::advise(range, MADV_DONTNEED)) || map_at(range, MAP_FIXED);
}

}  // namespace stanch
