// Where sampled objects live. They are placed in the heap's range so that their free is seen at no cost to the rest.
// The sites' lock guards a Samples; freeing a sample needs none.
#pragma once

#include "policies/heap/cursor.h"

namespace stanch {

class Samples {
 public:
  /// Larger samples are large objects in their own site's pool, so that they can age if the site is promoted.
  static constexpr size_t kLargestShared = 14 * kKiB;

  /// A sample of at most kLargestShared that stands for `weight` bytes.
  Allocation allocate_shared(SizeClass size_class, Tally& tally, uint64_t weight);
  static Allocation allocate_large(Pool& pool, size_t size, size_t alignment, Tally& tally, uint64_t weight,
                                   StockWait& put_off);

  static void note_free_of_large(Span& first);

  /// A site whose large samples keep being freed rests from them for a while. This is when the last such rest ends.
  static Time latest_rest() { return latest_rest_.load(std::memory_order_relaxed); }

 private:
  static inline constinit std::atomic<Time> latest_rest_{Time{}};
  struct Shared {
    explicit Shared(SizeClass size_class) : pool(size_class, true), cursor(pool, OwnerId::kNobody) {}
    Pool pool;
    Cursor cursor;
  };

  std::array<Shared*, size_class(kLargestShared) + 1> shared_{};
};

}  // namespace stanch
