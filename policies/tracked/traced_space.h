// Where traced objects live. Their addresses stay inaccessible, and their bytes are in a mirror, so every access traps
// and is emulated there, whichever thread makes it. tracked_mutex guards changes.
#pragma once

#include "policies/tracked/packed_heap.h"

namespace stanch {

/// Purify's states.
enum class ByteState : uint8_t { kUnallocated, kUninitialised, kInitialised };

class TracedSpace {
 public:
  bool create();

  /// A `dense` object shares its pages, and its address is used again once it is freed. Others have pages of their own.
  Placed allocate(size_t size, size_t alignment, StackId stack, bool dense);
  void free(Tracked object);

  /// Stops tracing the slab: its bytes move to their own addresses. Its objects are freed as before.
  bool release(Slab& slab);
  /// The same for every slab that the range overlaps, and for a page of the space that has none.
  void release(PageRange range);
  void release_all();
  /// For a slab that was released during a system call: copies what the call has written to the mirror since.
  void catch_up(uintptr_t address, size_t size) const;

  [[nodiscard]] PageRange range() const { return region_.range; }
  [[nodiscard]] bool contains(uintptr_t address) const { return range().contains(pointer_at(address)); }
  [[nodiscard]] bool traps(uintptr_t address) const {
    const Slab* slab = contains(address) ? region_.slab_at(pointer_at(address)) : nullptr;
    return contains(address) && (slab == nullptr || !slab->is_released);
  }
  /// Where the byte at any address really is.
  [[nodiscard]] std::byte* contents(uintptr_t address) const {
    return traps(address) ? mirror_of(address) : pointer_at(address);
  }
  [[nodiscard]] std::byte* mirror_of(uintptr_t address) const {
    return mirror_ + (address - address_of(range().begin));
  }
  [[nodiscard]] std::span<ByteState> states(uintptr_t address, size_t size) const {
    return {states_ + (address - address_of(range().begin)), std::min(size, address_of(range().end()) - address)};
  }

 private:
  Slab* make_slab(size_t slot_size, size_t bytes);
  bool release_under_calls(Slab& slab, size_t bytes);

  Region region_;
  std::byte* mirror_ = nullptr;
  ByteState* states_ = nullptr;
  size_t used_ = 0;
  std::array<Slab*, kLargeClass> bins_{};
};

inline constinit TracedSpace traced_space;

}  // namespace stanch
