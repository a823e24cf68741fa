// Merging one run: cutting it into strips, copying their objects into shared frames, and pointing the strips at those
// frames with mremap. No object moves in virtual memory. The aliases are private mappings, so a write splits its page
// off again and a fork needs no copy. For the keeper alone.
#pragma once

#include "uffd/merge/frames.h"
#include "uffd/parking/monitor.h"
#include "uffd/pause/pause.h"
#include "uffd/survey.h"

namespace stanch {

class Merge {
 public:
  Merge(Frames& frames, Run& run) : frames_(frames), run_(run) {}
  Merge(const Merge&) = delete;
  Merge& operator=(const Merge&) = delete;
  /// Lets go of the frames of strips that were not swapped.
  ~Merge();

  /// For the caller to fill before plan(): the live bytes of each page.
  std::span<PageMask> masks() { return {masks_.data(), run_.range.pages()}; }

  /// Places the pages outside `left_out`, in strips of at least `shortest` pages where it can. False, with nothing
  /// changed, if too few would share a frame or there are no mappings to spare.
  bool plan(const PageSet& left_out, size_t shortest, Survey& survey);

  /// Copies the objects from `source`, which mirrors the run. Then sync() must succeed before a swap.
  bool copy_from(const std::byte* source);
  bool sync();

  /// Swaps each strip of a parked run that is still untouched.
  void swap_parked(Monitor& monitor, ParkedRun& parked);

  /// Maps in what the comparison reads, so that the pause does not have to.
  bool prepare_for_pause();

  /// Swaps each strip whose objects are as they were copied. Returns false if the pause ran out first; call again.
  bool swap_paused(const Pause& pause);

  /// Settles the accounts, and returns the pages that were swapped.
  PageSet finish(Disk& disk);

  /// After plan() has failed: whether it was for the pages themselves, and so would fail again.
  [[nodiscard]] bool was_too_dense() const { return file_ != nullptr; }
  /// Whether pauses ran out before every strip had been looked at.
  [[nodiscard]] bool was_cut_short() const { return next_strip_ != 0 && next_strip_ != strips_.size(); }
  [[nodiscard]] const PageSet& live_pages() const { return live_; }

 private:
  struct Strip {
    uint16_t first = 0;
    uint16_t count = 0;
    uint16_t frame = 0;
    bool swapped = false;
  };

  void cut_into_strips(size_t shortest);
  bool place_strips();
  [[nodiscard]] std::span<const PageMask> masks_of(const Strip& strip) const {
    return {&masks_[strip.first], strip.count};
  }
  [[nodiscard]] Mapping map_frames() const;
  [[nodiscard]] std::byte* frame_in(const Mapping& view, const Strip& strip) const {
    return view.page(strip.frame - first_frame_);
  }
  [[nodiscard]] bool is_unchanged(const Strip& strip) const;
  bool point_at_frames(Strip& strip);

  Frames& frames_;
  Run& run_;
  FrameFile* file_ = nullptr;
  size_t first_frame_ = 0;
  size_t end_frame_ = 0;
  size_t next_strip_ = 0;
  PageSet planned_;
  PageSet live_;
  Mapping aliases_;  ///< What mremap copies from. It is never touched, so an alias starts with nothing mapped in.
  Mapping copy_;     ///< The same frames, for comparing.
  BoundedVector<Strip, kChunkPages> strips_;
  std::array<FrameId, kChunkPages> held_{};
  std::array<PageMask, kChunkPages> masks_{};
};

}  // namespace stanch
