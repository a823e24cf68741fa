// Keeps a few of a ring's objects under watch, on pages of their own, to see whether the bound still holds.
#pragma once

#include <array>

#include "base/clock.h"
#include "uffd/touch_probe.h"

namespace stanch {

/// For the ring's thread.
class BoundWatch {
 public:
  /// Whether time is left for another. After a first allowance, all bound watches together may take 1% of the time.
  static bool has_time();

  /// For objects of up to `slot_size`. Null if it cannot be had.
  static BoundWatch* make(uint64_t bound, uint64_t capacity, size_t slot_size);

  struct Report {
    void* object = nullptr;            ///< The place for this allocation, if it is to be watched.
    uint64_t touched_past = 0;         ///< An age past which an object was touched, or 0.
    uint64_t next_count = UINT64_MAX;  ///< When to call again, at the latest.
  };
  /// `count` numbers the allocation that is being made.
  Report attend(uint64_t count, size_t size);

  /// Looks at every armed object, whether that is due or not. Returns as Report::touched_past.
  uint64_t look_now();

  /// In a forked child, which shares the file and must then abandon the bound watch.
  void part_from_parent();

 private:
  struct Post {
    std::byte* place = nullptr;
    size_t size = 0;
    uint64_t birth = 0;      ///< 0 if it is vacant.
    uint64_t next_age = 0;   ///< Of the next arming or look.
    uint64_t armed_age = 0;  ///< 0 until it is armed.
    uint64_t last_age = 0;   ///< When it may be overlaid.
  };

  uint64_t visit(Post& post, uint64_t age);

  TouchProbe probe_;
  uint64_t bound_ = 0;
  size_t slot_size_ = 0;
  /// A place for one watched object. Each keeps its object far longer than the one before it does.
  std::array<Post, 3> posts_{};
};

}  // namespace stanch
