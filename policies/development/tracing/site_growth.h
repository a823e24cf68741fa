// Whether a site only grew, though its objects may have been freed in the end. Time is the count of all allocations.
// Plain logic.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

#include "base/pages.h"

namespace stanch {

class SiteGrowth {
 public:
  struct Amount {
    uint64_t bytes = 0;
    uint64_t blocks = 0;
  };

  void allocated(size_t size, uint64_t time) {
    if (first_at_ == 0) first_at_ = time;
    live_ = {live_.bytes + size, live_.blocks + 1};
    most_blocks_ = std::max(most_blocks_, live_.blocks);
    longest_run_ = std::max(longest_run_, std::exchange(run_, 0));
    if (live_.bytes < mark_ + mark_ / 2) return;
    mark_ = live_.bytes;
    marked_at_ = time;
    ++marks_;
  }

  void freed(size_t size, uint64_t time) {
    if (run_++ == 0 || is_one_buffer()) {
      run_began_at_ = time;
      before_run_ = is_one_buffer() ? Amount{size, 1} : live_;
    }
    live_ = {live_.bytes - size, live_.blocks - 1};
  }

  /// Whether the next free looks like the start of the end of a container that has only grown.
  [[nodiscard]] bool is_about_to_empty(uint64_t time) const {
    return has_grown_until(time) && is_large(live_) && (is_one_buffer() ? live_.blocks == 1 : run_ == 2 * longest_run_);
  }

  /// At the end of the program: what it had before its last frees, if they emptied it late. Otherwise nothing.
  [[nodiscard]] Amount emptied(uint64_t end) const {
    const bool is_late = run_ != 0 && end - run_began_at_ <= end / 10 + kAllocationsAtExit;
    return is_late && live_.bytes * 2 < before_run_.bytes && has_grown_until(run_began_at_) && is_large(before_run_)
               ? before_run_
               : Amount{};
  }
  /// Whether it still has one buffer, such as a vector's, that has grown all along.
  [[nodiscard]] bool has_growing_buffer(uint64_t end) const {
    return is_one_buffer() && has_grown_until(end) && is_large(live_);
  }

  [[nodiscard]] Amount live() const { return live_; }
  [[nodiscard]] uint64_t run_began_at() const { return run_began_at_; }

 private:
  static constexpr uint64_t kAllocationsAtExit = 16;

  static bool is_large(Amount amount) { return amount.blocks >= 64 || amount.bytes >= 16 * kKiB; }
  [[nodiscard]] bool is_one_buffer() const { return most_blocks_ < 8; }
  /// It has grown by half several times, from the first half of the time into the last two thirds. What is built in
  /// one go, or fills up early, is no leak.
  [[nodiscard]] bool has_grown_until(uint64_t time) const {
    return marks_ >= 5 && first_at_ <= time / 2 + kAllocationsAtExit &&
           marked_at_ - first_at_ >= (time - first_at_) / 3;
  }

  Amount live_;
  Amount before_run_;
  uint64_t most_blocks_ = 0;
  uint64_t first_at_ = 0;
  uint64_t mark_ = 0;
  uint64_t marked_at_ = 0;
  uint32_t marks_ = 0;
  uint64_t run_ = 0;  ///< Frees since its last allocation.
  uint64_t longest_run_ = 0;
  uint64_t run_began_at_ = 0;
};

}  // namespace stanch
