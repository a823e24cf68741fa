// A segment of frames: a file, on disk or in memory, whose pages each hold the objects of several merged pages.
//
// Objects are only ever added where no alias, ours or a child's, has a live one. So unlike a spilled block, a frame can
// be written while it is mapped. It is punched out once we hold nothing in it and the lineage shows that no child does.
#pragma once

#include "base/clock.h"
#include "uffd/merge/frame_packer.h"
#include "uffd/run.h"
#include "uffd/spill/lineage.h"

namespace stanch {

class FrameFile {
 public:
  static constexpr size_t kFrames = 1 << 16;

  FrameFile(Descriptor file, bool on_disk);

  [[nodiscard]] bool is_usable() const { return file_ && table_; }
  [[nodiscard]] bool is_on_disk() const { return on_disk_; }
  [[nodiscard]] int descriptor() const { return file_.get(); }

  FramePacker& packer() { return packer_; }
  [[nodiscard]] bool has_room_for_a_chunk() const { return packer_.end() + kChunkPages <= kFrames; }

  /// Counts one more page whose objects are in the frame.
  void hold(size_t frame, Lineage::Generation generation);
  void let_go(size_t frame, Lineage::Generation generation);

  /// Copies the bytes of `source` that `masks` name into the frames from `first` on. Returns 0 or an errno.
  /// If `source` is in the host's heap, `run` is the run that holds it, and EAGAIN means that it could not be read.
  int write(size_t first, std::span<const PageMask> masks, const std::byte* source, const Run* run);
  /// Returns 0 once the writes are safe, or an errno.
  int sync();

  /// Punches out the frames that neither we nor a forked process hold.
  void reclaim(const Lineage::Heirs& heirs);
  /// Drops from the page cache the frames on disk that have been neither written nor mapped in for `period`.
  void drop_cache(Time now, Duration period);

  [[nodiscard]] bool has_abandoned_frames() const { return frames_in_file_ != frames_held_; }

  [[nodiscard]] uint64_t bytes() const { return frames_in_file_ * kPageSize; }
  /// What the file takes of RAM.
  [[nodiscard]] uint64_t resident_bytes() const;

 private:
  struct Record {
    uint32_t holders;
    Lineage::Generation generation;  ///< When it was first held; 0 for a hole.
    Lineage::Generation abandoned;   ///< When it was last held.
  };

  [[nodiscard]] std::span<Record> frames() const { return {reinterpret_cast<Record*>(table_.page(0)), packer_.end()}; }
  int write_pages(size_t first, std::span<const PageMask> masks, const std::byte* source, const Run* run);

  Descriptor file_;
  Mapping table_;
  bool on_disk_;
  bool written_ = false;  ///< Since the cache was last dropped.
  size_t file_frames_ = 0;
  size_t frames_held_ = 0;
  size_t frames_in_file_ = 0;
  size_t settled_frames_ = 0;  ///< Those that were already closed when the cache was last dropped.
  Time next_drop_{};
  FramePacker packer_;
};

}  // namespace stanch
