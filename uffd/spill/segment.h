// A segment: an unlinked, sparse file that mirrors one region of the heap. A page's offset follows from its address,
// so neighbouring runs share one mapping in whatever order they are spilled.
//
// A block that has been mapped is rewritten or punched out only when the lineage shows that no forked process has it.
#pragma once

#include <boost/intrusive/list_hook.hpp>

#include "uffd/spill/lineage.h"
#include "uffd/spill/staging.h"

namespace stanch {

class Segment : public boost::intrusive::list_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>> {
 public:
  static constexpr size_t kSize = 256 * kMiB;

  Segment(Descriptor file, std::byte* region) : file_(std::move(file)), region_{region, kSize} {}

  [[nodiscard]] int descriptor() const { return file_.get(); }
  [[nodiscard]] uint64_t offset_of(const std::byte* address) const {
    return address_of(address) - address_of(region_.begin);
  }
  [[nodiscard]] Staging stage(PageRange range) const { return {descriptor(), offset_of(range.begin), range.size}; }

  /// A closed segment lives on through its mappings, but can no longer be written or punched.
  [[nodiscard]] bool is_open() const { return static_cast<bool>(file_); }
  void close() { file_ = {}; }

  /// Whether `range` is in this segment's region and reads as zeros there.
  [[nodiscard]] bool has_room_for(PageRange range) const;

  /// Takes the blocks of `range` and extends the file over them. Returns 0 or an errno.
  int occupy(PageRange range, Lineage::Generation generation);

  /// Notes that we no longer map `range`. If it was never mapped, no child can have it either.
  void vacate(PageRange range, bool was_mapped);

  [[nodiscard]] Lineage::Generation generation_of(PageRange range) const {
    return blocks_[first_block(range)].generation;
  }

  /// Frees the disk space of `pages`, which then read as zeros.
  bool punch(PageRange pages) const;  // NOLINT(modernize-use-nodiscard)

  /// Punches out the vacated blocks from `oldest_unshared` on, which makes them free again.
  void reclaim(Lineage::Generation oldest_unshared);

  /// Drops the cached pages of `range` that no process has mapped.
  void drop_cache(PageRange range) const;

  void drop_cache_of_holes() const;

  /// Sets or clears O_DIRECT. Returns false if the file system refuses.
  bool set_direct(bool direct);

  /// Asks the file system how much disk the segment uses.
  void measure();
  [[nodiscard]] uint64_t disk_bytes() const { return disk_bytes_; }

  [[nodiscard]] bool is_empty() const { return runs_ == 0; }
  [[nodiscard]] bool has_vacated_blocks() const { return vacated_blocks_ != 0; }

 private:
  struct Block {
    Lineage::Generation generation : 31;  ///< When it was first mapped; 0 for a free block.
    Lineage::Generation vacated : 1;
  };

  [[nodiscard]] size_t first_block(PageRange range) const { return offset_of(range.begin) / kBlockSize; }

  /// Calls `visit(range)` for each stretch of blocks that `wanted` accepts.
  template <class Wanted, class Visit>
  void for_each_stretch(Wanted wanted, Visit visit) const;

  Descriptor file_;
  PageRange region_;
  uint64_t file_size_ = 0;
  uint64_t disk_bytes_ = 0;
  size_t runs_ = 0;
  size_t vacated_blocks_ = 0;
  bool direct_ = false;
  std::array<Block, kSize / kBlockSize> blocks_{};
};

}  // namespace stanch
