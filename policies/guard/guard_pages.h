// Objects on pages of their own, with inaccessible ones around them. tracked_mutex guards this.
//
// A live object takes two mappings, so their number has a limit. A freed one takes none.
#pragma once

#include "policies/tracked/packed_heap.h"

namespace stanch {

class GuardPages {
 public:
  /// The object ends as near to the next guard page as its alignment allows, or else begins right after one.
  Placed allocate(size_t size, size_t alignment, bool guard_start, StackId stack);

  /// The pages that the object is on.
  static PageRange pages_of(Tracked object);
  /// Makes them inaccessible, and drops what they hold.
  void close(Tracked object);

  /// Opens the page of `address` after all.
  static bool give_way(uintptr_t address);
  /// Read and write bytes of one guard page, which is inaccessible again afterwards.
  static void peek(uintptr_t address, std::span<std::byte> into);
  static void poke(uintptr_t address, std::span<const std::byte> bytes);

  [[nodiscard]] size_t open_count() const { return open_count_; }

 private:
  std::array<Slab*, 8> bins_{};  ///< By the power of two of their pages.
  size_t open_count_ = 0;
};

}  // namespace stanch
