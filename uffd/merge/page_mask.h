// Which bytes of a page are in use, in granules. Pages of different size classes can share a frame.
#pragma once

#include <algorithm>
#include <array>
#include <bit>

#include "base/pages.h"

namespace stanch {

class PageMask {
 public:
  static constexpr size_t kGranule = 16;

  /// Adds the granules that hold any of `size` bytes at `offset`.
  void insert(size_t offset, size_t size) {
    for (size_t granule = offset / kGranule, end = (offset + size + kGranule - 1) / kGranule; granule < end;) {
      const size_t count = std::min(end - granule, 64 - granule % 64);
      words_[granule / 64] |= ~uint64_t{0} >> (64 - count) << granule % 64;
      granule += count;
    }
  }

  [[nodiscard]] bool collides(const PageMask& other) const {
    return ((words_[0] & other.words_[0]) | (words_[1] & other.words_[1]) | (words_[2] & other.words_[2]) |
            (words_[3] & other.words_[3])) != 0;
  }
  bool operator==(const PageMask&) const = default;
  [[nodiscard]] bool empty() const { return !collides(*this); }

  /// Adds a mask that does not collide, or takes it out again.
  void toggle(const PageMask& other) {
    for (size_t word = 0; word < words_.size(); ++word) words_[word] ^= other.words_[word];
  }

  /// Calls `visit(offset, size)` for each stretch of bytes in use. One may be cut in two.
  template <class Visit>
  void for_each_stretch(Visit visit) const {
    for (size_t word = 0; word < words_.size(); ++word) {
      for (uint64_t bits = words_[word]; bits != 0; bits &= bits + (bits & -bits)) {
        const int first = std::countr_zero(bits);
        visit((word * 64 + static_cast<size_t>(first)) * kGranule,
              static_cast<size_t>(std::countr_one(bits >> first)) * kGranule);
      }
    }
  }

  [[nodiscard]] size_t stretches() const {
    size_t count = 0;
    for_each_stretch([&](size_t, size_t) { ++count; });
    return count;
  }

 private:
  std::array<uint64_t, kPageSize / kGranule / 64> words_{};
};

}  // namespace stanch
