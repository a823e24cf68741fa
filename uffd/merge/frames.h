// The process's frame files, and which frame each merged page holds. For the keeper alone.
#pragma once

#include "base/arena.h"
#include "uffd/merge/frame_file.h"
#include "uffd/spill/disk.h"

namespace stanch {

class Frames {
 public:
  explicit Frames(Disk& disk) : disk_(disk) {}

  /// The file to merge `bytes` into: on disk if it has room, and otherwise in memory. Null if there can be none.
  FrameFile* file_for(size_t bytes);

  /// Takes a hold on a frame of `file`, for a page that is about to be merged into it.
  FrameId hold(FrameFile& file, size_t frame);
  void let_go(FrameId frame);

  /// Whether the run holds a frame of `file` that is still open.
  bool holds_open_frame(const Run& run, FrameFile& file);

  /// Gives the run its table of frames, if it has none. False if there is no memory.
  static bool prepare(Run& run);
  /// Records that `page` of the run maps `frame`, whose hold it takes over, in place of what it mapped before.
  void assign(Run& run, size_t page, FrameId frame);
  /// Lets go of the frames behind `pages`, which are dead or have been split off.
  void release(Run& run, const PageSet& pages);
  /// For a run that no longer maps any frame.
  void forget(Run& run);
  /// For a run that an earlier keeper merged, whose frames we cannot reach.
  static void inherit(Run& run);

  void report_failure(const FrameFile& file, int error);

  /// Gives back the frames that nothing holds.
  void tidy(Time now);

  /// What the files on disk take of RAM, or else those in memory.
  [[nodiscard]] uint64_t resident_bytes(bool on_disk) const;

 private:
  static constexpr int kFrameBits = 16;
  static_assert(FrameFile::kFrames == 1 << kFrameBits);

  FrameFile* open(bool on_disk);

  Disk& disk_;
  std::array<arena::Owned<FrameFile>, 64> files_;
  bool changed_ = false;
  Time next_reclaim_{};
};

}  // namespace stanch
