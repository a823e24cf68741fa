// The ordinary home of tracked objects. Its records are apart from the objects, where no overflow reaches them.
#pragma once

#include "base/immortal.h"
#include "policies/heap/heap.h"
#include "policies/tracked/slab.h"

namespace stanch {

/// Guards every slab, and the policies that use them.
inline constinit Mutex tracked_mutex{LockRank::kTracked};

/// An object that has just been given a slot.
struct Placed {
  Tracked object;
  bool zeroed = false;

  /// What an earlier object left there could look like pointers. It needs no lock.
  [[nodiscard]] Allocation cleared() const {
    if (object && !zeroed) std::memset(object.begin(), 0, object.record->size);
    return {object ? object.begin() : nullptr, true};
  }
};

class PackedHeap {
 public:
  /// Slots are reused only within their group.
  static constexpr size_t kGroups = 16;

  /// The slot has at least `margin` bytes on each side of the object, and one more after it, so that a pointer to its
  /// end is not a pointer to the next. `margin` is a multiple of 16.
  Placed allocate(size_t size, size_t alignment, size_t margin, StackId stack, size_t group = 0);
  static void release(Tracked object);

  /// A slab that fills a new span, or null.
  static Slab* make_slab(size_t slot_size, size_t bytes);
  /// Takes a slot of a slab that has room.
  static Placed take_slot(Slab& slab, size_t size, StackId stack);

 private:
  std::array<std::array<Slab*, kLargeClass>, kGroups> bins_{};
};

inline constinit PackedHeap packed_heap;

}  // namespace stanch
