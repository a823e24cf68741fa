// A segment: an unlinked, sparse file that mirrors one region of the heap. A page's offset follows from its address,
// so neighbouring runs share one mapping in whatever order they are spilled.
//
// A block that has been mapped is rewritten or punched out only when the lineage shows that no forked process has it.
#pragma once

#include <boost/intrusive/list_hook.hpp>

#include "base/kernel/file_handle.h"
#include "base/kernel/spill_file.h"
#include "uffd/spill/lineage.h"
#include "uffd/spill/staging.h"

namespace stanch {

class Segment : public boost::intrusive::list_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>> {
 public:
  static constexpr size_t kSize = 256 * kMiB;
  /// The file begins with a hole, since a handle cannot map its first page.
  static constexpr uint64_t kFirstOffset = round_up(FileHandle::kLeastOffset, kChunkSize);

  /// `file` is empty.
  Segment(Descriptor file, std::byte* region, DiskTraits traits);

  [[nodiscard]] PageRange region() const { return region_; }
  [[nodiscard]] int descriptor() const { return file_.get(); }
  [[nodiscard]] uint64_t offset_of(const std::byte* address) const {
    return kFirstOffset + address_of(address) - address_of(region_.begin);
  }
  [[nodiscard]] Staging stage(PageRange range, Sharing sharing = Sharing::kPrivate) const {
    return {descriptor(), offset_of(range.begin), range.size, sharing};
  }

  /// Reserves the disk blocks of `range`, so that a store through a shared mapping cannot find the disk full. Returns 0
  /// or an errno: EOPNOTSUPP if this file cannot be shared.
  int reserve_for_sharing(PageRange range);
  /// Whether any of it has ever been reserved so. Then the kernel may hold dirty pages of it.
  [[nodiscard]] bool is_shared() const { return handle_.is_open(); }
  /// As FileHandle::map_private, for the blocks of `range`. Any thread may call while `range` is shared.
  [[nodiscard]] size_t map_private(PageRange range) const { return handle_.map_private(offset_of(range.begin), range); }

  /// Starts to write the dirty pages of `range`, where the file system allows that without waiting.
  void start_writing(PageRange range) const;
  /// Returns 0 once the pages of `range` are on the disk, or an errno, also for an error not yet taken.
  int sync(PageRange range);
  /// The error of any write-back that has failed since the last call, or 0. If `asks_kernel`, that covers what the
  /// kernel wrote unasked.
  int take_write_error(bool asks_kernel);

  /// A closed segment lives on through its mappings, but can no longer be written or punched.
  [[nodiscard]] bool is_open() const { return static_cast<bool>(file_); }
  void close() { file_ = {}; }

  /// Whether `range` is in this segment's region and reads as zeros there.
  [[nodiscard]] bool has_room_for(PageRange range) const;

  /// Takes the blocks of `range` and extends the file over them. Returns 0 or an errno.
  int occupy(PageRange range, Lineage::Generation generation);

  /// Notes that we have not mapped `range` since `generation`.
  void vacate(PageRange range, Lineage::Generation generation);
  /// The same if it was never mapped, so that no child can have it.
  void vacate_unused(PageRange range);

  [[nodiscard]] Lineage::Generation generation_of(PageRange range) const {
    return blocks_[first_block(range)].generation;
  }

  /// Frees the disk space of `pages`, which then read as zeros.
  bool punch(PageRange pages) const;  // NOLINT(modernize-use-nodiscard)

  /// Punches out the vacated blocks that no heir has, which makes them free again.
  void reclaim(const Lineage::Heirs& heirs);

  /// Drops the cached pages of `range` that no process has mapped.
  void drop_cache(PageRange range) const;

  void drop_cache_of_holes() const;

  /// Sets or clears O_DIRECT. Returns false if the file system refuses.
  bool set_direct(bool direct);

  /// Asks the file system how much disk the segment uses.
  void measure();
  [[nodiscard]] uint64_t disk_bytes() const { return disk_bytes_; }

  [[nodiscard]] bool is_empty() const { return occupied_blocks_ == 0; }
  [[nodiscard]] bool has_vacated_blocks() const { return vacated_blocks_ != 0; }

 private:
  struct Block {
    Lineage::Generation generation;  ///< When it was first mapped; 0 for a free block.
    Lineage::Generation vacated;     ///< When it was last mapped; 0 while it is occupied or free.
  };

  [[nodiscard]] size_t first_block(PageRange range) const {
    return (offset_of(range.begin) - kFirstOffset) / kBlockSize;
  }

  /// Calls `visit(range)` for each stretch of blocks that `wanted` accepts.
  template <class Wanted, class Visit>
  void for_each_stretch(Wanted wanted, Visit visit) const;

  Descriptor file_;
  PageRange region_;
  DiskTraits traits_;
  FileHandle handle_;
  int write_error_ = 0;
  uint64_t file_size_ = 0;
  uint64_t disk_bytes_ = 0;
  size_t occupied_blocks_ = 0;
  size_t vacated_blocks_ = 0;
  bool direct_ = false;
  std::array<Block, kSize / kBlockSize> blocks_{};
};

}  // namespace stanch
