// The process's segments, and the rules for how much disk they may take. For the keeper alone.
#pragma once

#include <boost/intrusive/list.hpp>
#include <optional>

#include "base/clock.h"
#include "base/kernel/spill_file.h"
#include "uffd/run.h"
#include "uffd/spill/directory_share.h"
#include "uffd/spill/segment.h"

namespace stanch {

class Disk {
 public:
  /// Regions are counted from `origin`, where the heap begins.
  explicit Disk(std::byte* origin) : origin_(origin) {}
  Disk(const Disk&) = delete;
  Disk& operator=(const Disk&) = delete;
  ~Disk();

  /// Whether it is worth preparing pages to spill: there is a disk, and it has not just refused us.
  [[nodiscard]] bool is_accepting(Time now) const;

  /// A segment in which `range` is now occupied, with room for `bytes` of it. Otherwise null, and the cause is logged
  /// once. If `sharing` asks for a shared mapping and there can be none, it is changed.
  Segment* reserve(PageRange range, size_t bytes, Sharing& sharing);

  /// The same, with every block reserved for a shared mapping. Nothing is logged: `error` is for report_failure().
  Segment* reserve_for_sharing(PageRange range, int& error);
  /// The same for a run that stays in its segment. Returns 0 or an errno.
  int reserve_again(Run& run);
  /// Whether `bytes` more may be written. If not, the cause is logged once.
  bool has_space_for(size_t bytes);
  /// Logs a failure once, and rests the disk for a while.
  void report_failure(int error);

  /// Calls `on_error(segment, error)` for each segment to which a write-back has failed.
  template <class OnError>
  void take_write_errors(bool asks_kernel, OnError on_error) {
    for (Segment& segment : segments_) {
      if (const int error = segment.take_write_error(asks_kernel); error != 0 && segment.is_shared())
        on_error(segment, error);
    }
  }

  void sync_shared_segments() {
    for (Segment& segment : segments_) {
      if (segment.is_shared()) segment.sync(segment.region());
    }
  }

  /// Writes what a run that has been made private left dirty in its segment. False if that fails.
  static bool write_what_was_shared(Run& run);
  /// Counts a run that maps a segment as spilled.
  static void note_spilled(Run& run);
  /// Records that `run` maps `segment` in place of what it mapped before; null means no segment.
  /// To record a shared mapping, the caller is still inside the gate that it passed to make it.
  void rebind(Run& run, Segment* segment, Sharing sharing = Sharing::kPrivate);

  /// Counts a run that maps an earlier keeper's segment against the limit.
  void inherit(Run& run);

  /// Whether no other process can have the run's blocks mapped. The answer covers forks up to the last refresh.
  /// Processes that were forked after the generation `last` do not count.
  [[nodiscard]] bool is_unshared(const Run& run, Lineage::Generation last = UINT32_MAX) const;
  const Lineage::Heirs& refresh_lineage();
  Lineage::Generation current_generation();
  /// Whether a process that was forked since the first segment was made may still be running.
  bool has_living_children();

  /// Counts `bytes` against the limit until the next tidy. False as for has_space_for().
  bool claim_space(size_t bytes);
  /// What frame files take of the disk.
  void set_frame_bytes(uint64_t bytes) { changed_ |= std::exchange(frame_bytes_, bytes) != bytes; }
  /// The most disk that this process may use, as things stand.
  [[nodiscard]] uint64_t limit() const;

  /// How much more that allows. 0 if the disk does not work.
  [[nodiscard]] uint64_t room() const;
  /// How long that will last, if this process and all who share the disk write so many bytes a second.
  [[nodiscard]] double seconds_left(double own, double of_all) const;
  /// Whether there is a disk, and its last failure, if any, was for lack of space.
  [[nodiscard]] bool works() const;
  /// As far as is known.
  [[nodiscard]] bool can_share() const { return !traits_ || traits_->obstacle_to_sharing == nullptr; }

  void drop_cache_of_holes() const;

  /// Gives vacated space back to the file system, and brings the accounts up to date.
  void tidy(Time now);
  void note_change() { changed_ = true; }
  [[nodiscard]] bool is_unused() const { return segments_.empty(); }

 private:
  /// 0 if there is space, or else an error for report_failure().
  int lack_of_space(size_t bytes);
  Segment* occupy(PageRange range, size_t bytes, int& error);
  Segment* open_segment(PageRange range, int& error);
  void rest();
  /// What counts against the directory's limit. Blocks that came from a parent are counted there.
  [[nodiscard]] uint64_t own_bytes() const;

  std::byte* origin_;
  boost::intrusive::list<Segment> segments_;  ///< Newest first.
  DirectoryShare share_;
  std::optional<Lineage> lineage_;
  Lineage::Heirs heirs_{UINT32_MAX - 1, {}};
  std::optional<DiskTraits> traits_;
  std::optional<DiskSpace> space_;  ///< As measured since the last tidy.
  uint64_t used_bytes_ = 0;
  uint64_t inherited_bytes_ = 0;
  uint64_t frame_bytes_ = 0;
  int last_failure_ = 0;  ///< 0 once something has been written again.
  Time resting_until_{};
  Time next_reclaim_{};
  bool changed_ = false;
};

}  // namespace stanch
