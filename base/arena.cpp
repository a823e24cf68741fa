#include "base/arena.h"

#include <array>
#include <cstring>

#include "base/counters.h"
#include "base/random.h"
#include "base/size_class.h"

namespace stanch::arena {
namespace {

constexpr size_t kLargest = 16 * kKiB;  // Anything larger is a mapping of its own.
constexpr size_t kSlabSize = 256 * kKiB;

// Above the heap, and below the lowest start of the kernel's own layout.
constexpr uintptr_t kFirstAddress = 20 * kTiB;
constexpr size_t kAddresses = kTiB / 2;
constinit std::atomic<size_t> addresses_used{0};

struct FreeRecord {
  FreeRecord* next;
};

constinit Mutex arena_mutex{LockRank::kArena};
constinit std::array<FreeRecord*, size_class(kLargest) + 1> free_lists GUARDED_BY(arena_mutex){};
constinit uintptr_t slab_next GUARDED_BY(arena_mutex) = 0;
constinit uintptr_t slab_end GUARDED_BY(arena_mutex) = 0;

void* carve(size_t size) REQUIRES(arena_mutex) {
  uintptr_t start = round_up(slab_next, size % 64 == 0 ? 64 : 16);
  if (start + size > slab_end) {
    start = address_of(map(kSlabSize));
    if (start == 0) return nullptr;
    slab_end = start + kSlabSize;
  }
  slab_next = start + size;
  count(Counter::kMetadataBytes, size);
  return pointer_at(start);
}

}  // namespace

std::byte* map(size_t size) {
  const size_t random_start = scramble(address_of(&addresses_used)) * kChunkSize;
  std::byte* begin = sys::map_anonymous(
      size, pointer_at(kFirstAddress + (random_start + addresses_used.fetch_add(size)) % kAddresses));
  // A large table is mostly untouched.
  if (begin != nullptr && size >= kChunkSize) sys::advise({begin, size}, MADV_NOHUGEPAGE);
  return begin;
}

bool holds(const void* address) { return address_of(address) - kFirstAddress < kAddresses; }

void* allocate(size_t size) {
  if (size > kLargest) return map(round_up(size, kPageSize));
  const SizeClass index = size_class(size);
  const Lock lock(arena_mutex);
  FreeRecord* record = free_lists[index];
  if (record == nullptr) return carve(class_size(index));
  free_lists[index] = record->next;
  return std::memset(record, 0, class_size(index));
}

void release(void* memory, size_t size) {
  if (memory == nullptr) return;
  if (size > kLargest) {
    sys::unmap(PageRange::covering(memory, size));
    return;
  }
  const Lock lock(arena_mutex);
  FreeRecord*& head = free_lists[size_class(size)];
  head = new (memory) FreeRecord{head};
}

Mutex& mutex() { return arena_mutex; }

}  // namespace stanch::arena
