#include "base/arena.h"

#include <array>
#include <cstring>

#include "base/counters.h"
#include "base/size_class.h"

namespace stanch::arena {
namespace {

constexpr size_t kLargest = 16 * kKiB;  // Anything larger is a mapping of its own.
constexpr size_t kSlabSize = 256 * kKiB;

struct FreeRecord {
  FreeRecord* next;
};

constinit Mutex arena_mutex;
constinit std::array<FreeRecord*, size_class(kLargest) + 1> free_lists GUARDED_BY(arena_mutex){};
constinit uintptr_t slab_next GUARDED_BY(arena_mutex) = 0;
constinit uintptr_t slab_end GUARDED_BY(arena_mutex) = 0;

void* carve(size_t size) REQUIRES(arena_mutex) {
  uintptr_t start = round_up(slab_next, size % 64 == 0 ? 64 : 16);
  if (start + size > slab_end) {
    start = address_of(sys::map_anonymous(kSlabSize));
    if (start == 0) return nullptr;
    slab_end = start + kSlabSize;
  }
  slab_next = start + size;
  count(Counter::kMetadataBytes, size);
  return pointer_at(start);
}

}  // namespace

void* allocate(size_t size) {
  if (size > kLargest) return sys::map_anonymous(round_up(size, kPageSize));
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
