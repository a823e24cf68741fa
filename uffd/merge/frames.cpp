#include "uffd/merge/frames.h"

#include "base/counters.h"
#include "base/log.h"
#include "base/options.h"

namespace stanch {
namespace {

constinit log::Once say_cannot_merge;

size_t table_size(const Run& run) { return run.range.pages() * sizeof(FrameId); }

}  // namespace

FrameFile* Frames::open(bool on_disk) {
  for (const arena::Owned<FrameFile>& file : files_) {
    if (file && file->is_on_disk() == on_disk && file->has_room_for_a_chunk()) return file.get();
  }
  auto* const slot = std::ranges::find_if(files_, [](const auto& file) { return !file; });
  if (slot == files_.end()) return nullptr;
  Descriptor descriptor = on_disk ? create_spill_file(options.spill_dir.c_str())
                                  : Descriptor(sys::call(SYS_memfd_create, "stanch-frames", MFD_CLOEXEC));
  if (!descriptor && on_disk) disk_.report_failure(descriptor.error());
  if (!descriptor && !on_disk) say_cannot_merge("cannot merge pages in memory: ", Errno{descriptor.error()});
  if (descriptor) slot->reset(arena::create<FrameFile>(std::move(descriptor), on_disk));
  if (*slot && !(*slot)->is_usable()) slot->reset();
  return slot->get();
}

FrameFile* Frames::file_for(size_t bytes) {
  changed_ = true;
  FrameFile* file = disk_.is_accepting(now()) && disk_.claim_space(bytes) ? open(true) : nullptr;
  return file != nullptr ? file : open(false);
}

FrameId Frames::hold(FrameFile& file, size_t frame) {
  file.hold(frame, disk_.current_generation());
  const auto slot =
      static_cast<size_t>(std::ranges::find(files_, &file, &arena::Owned<FrameFile>::get) - files_.begin());
  return static_cast<FrameId>((slot + 1) << kFrameBits | frame);
}

void Frames::let_go(FrameId frame) {
  if (frame == FrameId::kNone) return;
  changed_ = true;
  const auto id = static_cast<size_t>(frame);
  files_[(id >> kFrameBits) - 1]->let_go(id % FrameFile::kFrames, disk_.current_generation());
}

bool Frames::holds_open_frame(const Run& run, FrameFile& file) {
  return std::ranges::any_of(std::span(run.frames, run.range.pages()), [&](FrameId frame) {
    const auto id = static_cast<size_t>(frame);
    return id != 0 && files_[(id >> kFrameBits) - 1].get() == &file &&
           id % FrameFile::kFrames >= file.packer().first_open();
  });
}

bool Frames::prepare(Run& run) {
  if (run.frames == nullptr) run.frames = static_cast<FrameId*>(arena::allocate(table_size(run)));
  return run.frames != nullptr;
}

void Frames::assign(Run& run, size_t page, FrameId frame) {
  const FrameId old = std::exchange(run.frames[page], frame);
  if (frame != FrameId::kNone) count(Counter::kMergedBytes, kPageSize);
  if (old != FrameId::kNone) uncount(Counter::kMergedBytes, kPageSize);
  let_go(old);
}

void Frames::release(Run& run, const PageSet& pages) {
  if (run.frames != nullptr) pages.for_each([&](size_t page) { assign(run, page, FrameId::kNone); });
}

void Frames::forget(Run& run) {
  release(run, PageSet::first(run.range.pages()));
  inherit(run);
  run.merged = Merged::kNo;
}

void Frames::inherit(Run& run) { arena::release(std::exchange(run.frames, nullptr), table_size(run)); }

void Frames::report_failure(const FrameFile& file, int error) {
  file.is_on_disk() ? disk_.report_failure(error) : say_cannot_merge("cannot merge pages in memory: ", Errno{error});
}

void Frames::tidy(Time now) {
  // Frames that a child holds are asked about again now and then.
  const bool reclaiming = std::exchange(changed_, false) || now >= next_reclaim_;
  if (reclaiming) next_reclaim_ = now + std::max<Duration>(options.stale, 100ms);
  uint64_t on_disk = 0;
  for (arena::Owned<FrameFile>& file : files_) {
    if (!file) continue;
    if (reclaiming && file->has_abandoned_frames()) file->reclaim(disk_.refresh_lineage());
    if (!options.keep_cache) file->drop_cache(now, options.stale);
    // Dead and split pages still map the file, so closing it would not free what is left in it.
    if (file->bytes() == 0) file.reset();
    if (file && file->is_on_disk()) on_disk += file->bytes();
  }
  disk_.set_frame_bytes(on_disk);
}

uint64_t Frames::resident_bytes(bool on_disk) const {
  uint64_t bytes = 0;
  for (const arena::Owned<FrameFile>& file : files_)
    bytes += file && file->is_on_disk() == on_disk ? file->resident_bytes() : 0;
  return bytes;
}

}  // namespace stanch
