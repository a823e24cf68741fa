// Finds room for strips of sparse pages in a row of frames. Plain logic.
//
// A strip is consecutive pages that will share one mapping. It may start at any frame, so the row is packed like the
// teeth of interleaved combs. Only the newest frames are tried, first fit, so each strip costs a bounded number of
// probes however many have been placed.
#pragma once

#include <span>

#include "uffd/merge/page_mask.h"

namespace stanch {

class FramePacker {
 public:
  /// How many frames stay open. A strip with k objects fills frames to about 1 - (1/kWindow)^(1/k).
  static constexpr size_t kWindow = 1024;

  /// Places the strip, which has at most a chunk's pages, and returns the frame of its first page.
  size_t place(std::span<const PageMask> strip);

  /// Takes out a strip. Undo the placements of at most one chunk's pages, then rewind to the end() before them.
  void remove(size_t first, std::span<const PageMask> strip);
  void rewind(size_t end) { end_ = end; }

  /// Makes a frame whose objects have all gone usable again, if it is still open.
  void clear(size_t frame);

  [[nodiscard]] bool holds_only(size_t frame, const PageMask& page) const { return at(frame) == page; }
  [[nodiscard]] size_t end() const { return end_; }
  [[nodiscard]] size_t first_open() const { return std::max(end_ > kWindow ? end_ - kWindow : 0, closed_); }

  /// Places nothing more in the frames so far.
  void close_all() { closed_ = end_; }

 private:
  [[nodiscard]] const PageMask& at(size_t frame) const { return ring_[frame % ring_.size()]; }
  PageMask& at(size_t frame) { return ring_[frame % ring_.size()]; }
  [[nodiscard]] bool fits(size_t first, std::span<const PageMask> strip) const;

  std::array<PageMask, kWindow + 2 * kChunkPages> ring_{};
  size_t end_ = 0;
  size_t closed_ = 0;
};

}  // namespace stanch
