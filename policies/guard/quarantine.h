// Freed objects, aged before their slots are used again. Each has a copy of its first bytes here, which shows a later
// write to an object that has no guard pages, and answers a later read of one that has. tracked_mutex guards this.
#pragma once

#include "base/owned.h"
#include "policies/tracked/slab.h"

namespace stanch {

class Quarantine {
 public:
  struct Limits {
    size_t copies = 0;  ///< Bytes, a multiple of the page size.
    size_t bytes = 0;   ///< Of the objects.
    size_t objects = 0;
  };

  explicit Quarantine(const Limits& limits) : limits_(limits), ring_(arena::map(limits.copies), limits.copies) {}
  explicit operator bool() const { return static_cast<bool>(ring_); }

  /// Whether the oldest object must leave before one of `size` can come in.
  [[nodiscard]] bool is_full_for(size_t size) const;
  /// The record's note takes the stack of the free, and the place of the copy.
  void add(Tracked object, StackId freed);
  [[nodiscard]] Tracked oldest() const { return entry_at(tail_).object; }
  void remove_oldest();

  [[nodiscard]] std::span<const std::byte> copy_of(Tracked object) const;

 private:
  struct Entry {
    Tracked object;  ///< Null in the padding at the end of the ring.
  };

  [[nodiscard]] Entry& entry_at(uint64_t position) const {
    return *reinterpret_cast<Entry*>(ring_.page(0) + position % limits_.copies);
  }
  [[nodiscard]] size_t copy_size(size_t size) const { return std::min(size, limits_.copies / 64); }
  [[nodiscard]] size_t entry_size(size_t size) const {
    return sizeof(Entry) + round_up(copy_size(size), sizeof(Entry));
  }
  /// An entry never wraps.
  [[nodiscard]] uint64_t place_for(size_t size) const;

  Limits limits_;
  Mapping ring_;
  uint64_t head_ = 0;
  uint64_t tail_ = 0;
  size_t bytes_ = 0;
  size_t objects_ = 0;
};

}  // namespace stanch
