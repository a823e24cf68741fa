#include "uffd/merge/merge.h"

#include <cstring>

#include "base/kernel/remap.h"
#include "uffd/heap_access.h"

namespace stanch {
namespace {

/// Fewer objects in a strip pack tighter, and more save mappings, at about 256 bytes of kernel memory each. The sum is
/// least near this number.
constexpr size_t kObjectsPerStrip = 4;

}  // namespace

Merge::~Merge() {
  for (const FrameId frame : held_) frames_.let_go(frame);
}

void Merge::cut_into_strips(size_t shortest) {
  planned_.for_each_stretch([&](PageSet::Stretch stretch) {
    size_t objects = 0;
    const size_t end = stretch.first + stretch.count;
    for (size_t first = stretch.first, page = first; page < end; ++page) {
      objects += masks_[page].stretches();
      // Empty pages cost a strip nothing, so they stay with the one before.
      const bool complete =
          page + 1 == end || (objects >= kObjectsPerStrip && page + 1 - first >= shortest && live_.contains(page + 1));
      if (!complete) continue;
      strips_.push_back({static_cast<uint16_t>(first), static_cast<uint16_t>(page + 1 - first)});
      first = page + 1;
      objects = 0;
    }
  });
}

bool Merge::place_strips() {
  FramePacker& packer = file_->packer();
  const size_t end_before = packer.end();
  size_t new_frames = 0;
  first_frame_ = FrameFile::kFrames;
  for (Strip& strip : strips_) {
    strip.frame = static_cast<uint16_t>(packer.place(masks_of(strip)));
    first_frame_ = std::min<size_t>(first_frame_, strip.frame);
    end_frame_ = std::max<size_t>(end_frame_, strip.frame + strip.count);
    for (size_t page = 0; page < strip.count; ++page) {
      new_frames +=
          live_.contains(strip.first + page) && packer.holds_only(strip.frame + page, masks_[strip.first + page]) ? 1
                                                                                                                  : 0;
    }
  }
  // Some run must be the first in new frames. Pages with few and small objects leave room that others will find.
  size_t objects = 0;
  size_t bytes = 0;
  live_.for_each(
      [&](size_t page) { masks_[page].for_each_stretch([&](size_t, size_t size) { ++objects, bytes += size; }); });
  const bool leaves_room = objects <= live_.count() * 2 * kObjectsPerStrip && bytes <= live_.count() * kPageSize / 3;
  if (leaves_room || new_frames <= live_.count() * 3 / 4) return true;
  for (const Strip& strip : strips_) packer.remove(strip.frame, masks_of(strip));
  packer.rewind(end_before);
  return false;
}

bool Merge::plan(const PageSet& left_out, size_t shortest, Survey& survey) {
  planned_ = PageSet::first(run_.range.pages()) - left_out;
  planned_.for_each([&](size_t page) {
    if (!masks_[page].empty()) live_.insert(page);
  });
  cut_into_strips(shortest);
  const size_t mappings = strips_.size() + left_out.count() + 2;
  if (live_.empty() || mappings > survey.mappings_for_merging() || !Frames::prepare(run_)) return false;
  file_ = frames_.file_for(live_.count() * kPageSize);
  if (file_ == nullptr) return false;
  // A run is merged again to let go of frames that have thinned out, so it must not land in its neighbours' old ones.
  if (frames_.holds_open_frame(run_, *file_)) file_->packer().close_all();
  if (!place_strips()) return false;

  survey.take_mappings(mappings);
  for (const Strip& strip : strips_) {
    for (size_t page = 0; page < strip.count; ++page) {
      if (live_.contains(strip.first + page)) held_[strip.first + page] = frames_.hold(*file_, strip.frame + page);
    }
  }
  return true;
}

bool Merge::copy_from(const std::byte* source) {
  for (const Strip& strip : strips_) {
    if (const int error = file_->write(strip.frame, masks_of(strip), source + strip.first * kPageSize,
                                       source == run_.range.begin ? &run_ : nullptr)) {
      if (error != EAGAIN) frames_.report_failure(*file_, error);
      return false;
    }
  }
  return true;
}

Mapping Merge::map_frames() const {
  return Staging(file_->descriptor(), first_frame_ * kPageSize, (end_frame_ - first_frame_) * kPageSize).take();
}

bool Merge::sync() {
  if (const int error = file_->sync()) {
    frames_.report_failure(*file_, error);
    return false;
  }
  aliases_ = map_frames();
  return static_cast<bool>(aliases_);
}

bool Merge::prepare_for_pause() {
  copy_ = map_frames();
  if (!copy_) return false;
  bool ready = true;
  for (const Strip& strip : strips_) {
    // Not the empty pages, since reading a hole in a memfd fills it.
    PageSet pages;
    for (size_t page = 0; page < strip.count; ++page) {
      if (live_.contains(strip.first + page)) pages.insert(page);
    }
    pages.for_each_range({frame_in(copy_, strip), strip.count * kPageSize},
                         [&](PageRange range) { ready = ready && sys::advise(range, MADV_POPULATE_READ); });
  }
  return ready;
}

bool Merge::point_at_frames(Strip& strip) {
  // Set first, so that a forked child never takes the run for anonymous memory.
  run_.file_backed = true;
  run_.merged = std::max(run_.merged, file_->is_on_disk() ? Merged::kOnDisk : Merged::kInMemory);
  return strip.swapped = remap(frame_in(aliases_, strip), run_.range.slice(strip.first, strip.count), MREMAP_DONTUNMAP);
}

void Merge::swap_parked(Monitor& monitor, ParkedRun& parked) {
  for (Strip& strip : strips_) {
    const gate::Pass pass;
    if (!pass || run_.exempt || (&strip == strips_.begin() && !may_move(run_, pass))) return;
    monitor.with_parking([&](Parking& parking) {
      parking.replace_part(
          parked, {strip.first, strip.count}, [&] { return point_at_frames(strip); }, pass);
      return strip.swapped;
    });
  }
}

bool Merge::is_unchanged(const Strip& strip) const {
  bool same = true;
  for (size_t page = 0; page < strip.count; ++page) {
    const std::byte* ours = run_.range.page(strip.first + page);
    const std::byte* theirs = frame_in(copy_, strip) + page * kPageSize;
    masks_[strip.first + page].for_each_stretch(
        [&](size_t offset, size_t size) { same = same && std::memcmp(ours + offset, theirs + offset, size) == 0; });
  }
  return same;
}

bool Merge::swap_paused(const Pause& pause) {
  if (Pause::is_in_use(run_.range) || !may_read(run_, live_, pause.pass())) return true;
  for (const size_t first = next_strip_; next_strip_ < strips_.size(); ++next_strip_) {
    if (next_strip_ != first && pause.is_overdue()) return false;
    if (is_unchanged(strips_[next_strip_])) point_at_frames(strips_[next_strip_]);
  }
  return true;
}

PageSet Merge::finish(Disk& disk) {
  PageSet swapped;
  for (const Strip& strip : strips_) {
    if (strip.swapped) swapped.insert(strip.first, strip.count);
  }
  swapped.for_each([&](size_t page) { frames_.assign(run_, page, std::exchange(held_[page], FrameId::kNone)); });
  if (swapped.count() == run_.range.pages()) {
    if (run_.segment != nullptr) run_.segment->drop_cache(run_.range);
    disk.rebind(run_, nullptr);
    run_.merged = file_->is_on_disk() ? Merged::kOnDisk : Merged::kInMemory;
  }
  return swapped;
}

}  // namespace stanch
