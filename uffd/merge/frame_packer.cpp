#include "uffd/merge/frame_packer.h"

namespace stanch {

bool FramePacker::fits(size_t first, std::span<const PageMask> strip) const {
  for (size_t page = 0; page < strip.size() && first + page < end_; ++page) {
    if (at(first + page).collides(strip[page])) return false;
  }
  return true;
}

size_t FramePacker::place(std::span<const PageMask> strip) {
  // The busiest page rules out most places, so it is tried first and alone.
  const auto busiest = static_cast<size_t>(std::ranges::max_element(strip, {}, &PageMask::stretches) - strip.begin());
  size_t first = first_open();
  while ((first + busiest < end_ && at(first + busiest).collides(strip[busiest])) || !fits(first, strip)) ++first;
  for (; end_ < first + strip.size(); ++end_) at(end_) = {};
  for (size_t page = 0; page < strip.size(); ++page) at(first + page).toggle(strip[page]);
  return first;
}

void FramePacker::remove(size_t first, std::span<const PageMask> strip) {
  for (size_t page = 0; page < strip.size(); ++page) at(first + page).toggle(strip[page]);
}

void FramePacker::clear(size_t frame) {
  if (frame >= first_open() && frame < end_) at(frame) = {};
}

}  // namespace stanch
