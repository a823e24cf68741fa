// Cyclic buffers as in Nguyen and Rinard's paper, which reuse the oldest slot with no proof that its object is lost.
// Each thread has its own for each cyclic site, so taking a slot needs no lock or atomic operation.
#pragma once

#include "base/profile/profile.h"
#include "policies/cyclic/bound_watch.h"
#include "policies/heap/heap.h"

namespace stanch {

/// What the rings of one site share.
struct CyclicSite {
  uint64_t capacity = 0;
  uint64_t bound = 0;
  size_t largest = 0;         ///< In training.
  uint64_t kept_percent = 0;  ///< Of its objects, in training.
  std::atomic<uint64_t> reused_bytes{0};
  std::atomic<uint64_t> early_objects{0};
  std::atomic<uint32_t> bound_watches{0};
  std::atomic<size_t> buffer_bytes{0};

  /// Whether this object is one of the site's first, which never go into a buffer.
  bool take_early_object() {
    if (early_objects.load(std::memory_order_relaxed) >= profile::kEarlyObjects) return false;
    ++early_objects;
    return true;
  }
};

/// The zero state is a ring that has no buffer yet.
class Ring {
 public:
  /// For an object that needs no special alignment.
  [[nodiscard]] bool is_ready_for(size_t size) const { return size <= slot_size_ && next_ != stop_; }
  void* pop() { return std::exchange(next_, next_ + slot_size_); }

  struct Outcome {
    void* object = nullptr;     ///< Null if it is for another policy to answer.
    uint64_t touched_past = 0;  ///< If not 0, the site is not bounded: an object older than this was touched.
  };

  /// `size` is a usable size and a multiple of `alignment`.
  Outcome allocate(CyclicSite& site, size_t size, size_t alignment);

  [[nodiscard]] BoundWatch* bound_watch() const { return bound_watch_; }
  void forget_bound_watch() { bound_watch_ = nullptr; }

 private:
  bool grow(CyclicSite& site, size_t size, size_t alignment);

  std::byte* next_ = nullptr;
  std::byte* stop_ = nullptr;  ///< The end of the buffer, or where the bound watch next has something to do.
  size_t slot_size_ = 0;

  std::byte* begin_ = nullptr;
  std::byte* end_ = nullptr;
  std::byte* counted_to_ = nullptr;
  uint64_t count_ = 0;  ///< Allocations, up to `counted_to_`.
  BoundWatch* bound_watch_ = nullptr;
};

}  // namespace stanch
