// A set of page indices within a range of at most one chunk.
#pragma once

#include <algorithm>
#include <array>
#include <bit>

#include "base/pages.h"

namespace stanch {

class PageSet {
 public:
  /// Consecutive pages of a set.
  struct Stretch {
    size_t first = 0;
    size_t count = 0;
  };

  static PageSet first(size_t count) {
    PageSet set;
    set.insert(0, count);
    return set;
  }

  [[nodiscard]] bool contains(size_t page) const { return (words_[page / 64] >> (page % 64) & 1) != 0; }
  void insert(size_t page) { words_[page / 64] |= uint64_t{1} << (page % 64); }
  void erase(size_t page) { words_[page / 64] &= ~(uint64_t{1} << (page % 64)); }
  void insert(size_t first, size_t count) {
    for (size_t page = first; page < first + count; ++page) insert(page);
  }

  [[nodiscard]] size_t count() const {
    size_t total = 0;
    for (const uint64_t word : words_) total += std::popcount(word);
    return total;
  }
  [[nodiscard]] bool empty() const { return *this == PageSet{}; }

  bool operator==(const PageSet&) const = default;
  PageSet operator|(const PageSet& other) const {
    return combine(other, [](uint64_t a, uint64_t b) { return a | b; });
  }
  PageSet operator&(const PageSet& other) const {
    return combine(other, [](uint64_t a, uint64_t b) { return a & b; });
  }
  PageSet operator-(const PageSet& other) const {
    return combine(other, [](uint64_t a, uint64_t b) { return a & ~b; });
  }

  /// Calls `visit(page)` in ascending order. The visitor may erase pages.
  template <class Visit>
  void for_each(Visit visit) const {
    for (size_t page = find(0, true); page < kChunkPages; page = find(page + 1, true)) visit(page);
  }

  /// Calls `visit(Stretch)` for each longest stretch, in ascending order.
  template <class Visit>
  void for_each_stretch(Visit visit) const {
    for (size_t first = find(0, true); first < kChunkPages;) {
      const size_t end = find(first, false);
      visit(Stretch{first, end - first});
      first = find(end, true);
    }
  }

  /// Calls `visit(PageRange)` for each stretch, taken as pages of `range`.
  template <class Visit>
  void for_each_range(PageRange range, Visit visit) const {
    for_each_stretch([&](Stretch stretch) { visit(range.slice(stretch.first, stretch.count)); });
  }

 private:
  template <class Op>
  [[nodiscard]] PageSet combine(const PageSet& other, Op op) const {
    PageSet result;
    std::transform(words_.begin(), words_.end(), other.words_.begin(), result.words_.begin(), op);
    return result;
  }

  /// The first page at or after `from` whose membership is `wanted`, or kChunkPages.
  [[nodiscard]] size_t find(size_t from, bool wanted) const {
    for (; from < kChunkPages; from = round_down(from, 64) + 64) {
      const uint64_t word = (wanted ? words_[from / 64] : ~words_[from / 64]) >> (from % 64);
      if (word != 0) return from + std::countr_zero(word);
    }
    return kChunkPages;
  }

  std::array<uint64_t, kChunkPages / 64> words_{};
};

}  // namespace stanch
