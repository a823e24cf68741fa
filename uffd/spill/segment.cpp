#include "uffd/spill/segment.h"

#include <sys/stat.h>

#include <span>

#include "base/check.h"

namespace stanch {
namespace {

constexpr Lineage::Generation kNeverMapped = UINT32_MAX;

}  // namespace

Segment::Segment(Descriptor file, std::byte* region, DiskTraits traits)
    : file_(std::move(file)), region_{region, kSize}, traits_(traits) {}

int Segment::reserve_for_sharing(PageRange range) {
  if (traits_.obstacle_to_sharing != nullptr || sys::is_forbidden(SYS_msync)) return EOPNOTSUPP;
  if (!handle_.open(descriptor())) return ENOMEM;
  return sys::call(SYS_fallocate, descriptor(), FALLOC_FL_KEEP_SIZE, offset_of(range.begin), range.size).error();
}

void Segment::start_writing(PageRange range) const {
  sys::call(SYS_sync_file_range, descriptor(), offset_of(range.begin), range.size, SYNC_FILE_RANGE_WRITE);
}

int Segment::sync(PageRange range) {
  // Nothing need survive a crash, so on a local disk there is no call for the journal's commit. Nor should the hot
  // pages of shared runs be written, as fdatasync would.
  int error = ENOSYS;
  if (traits_.syncs_ranges) {
    constexpr int kWriteAndWait = SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
    error = sys::call(SYS_sync_file_range, descriptor(), offset_of(range.begin), range.size, kWriteAndWait).error();
  }
  const auto was_refused = [&] { return error == ENOSYS || error == EPERM; };
  if (const Staging view = was_refused() && is_shared() ? stage(range, Sharing::kShared) : Staging())
    error = sys::call(SYS_msync, view.page(0), range.size, MS_SYNC).error();
  if (was_refused()) error = sys::call(SYS_fdatasync, descriptor()).error();
  // The kernel reports an error once, to whoever asks first, whichever pages of the file it concerns.
  if (error == EIO || error == ENOSPC || error == EDQUOT || error == EROFS) write_error_ = error;
  return error != 0 ? error : write_error_;
}

int Segment::take_write_error(bool asks_kernel) {
  if (asks_kernel && is_shared()) sync({region_.end(), kPageSize});  // Past the end, so nothing is written.
  return std::exchange(write_error_, 0);
}

bool Segment::has_room_for(PageRange range) const {
  return is_open() && region_.contains(range.begin) &&
         std::ranges::all_of(std::span(&blocks_[first_block(range)], range.size / kBlockSize),
                             [](Block block) { return block.generation == 0; });
}

int Segment::occupy(PageRange range, Lineage::Generation generation) {
  STANCH_CHECK(has_room_for(range) && generation != 0);
  // Touching a mapping past the end of its file raises SIGBUS.
  if (const uint64_t end = offset_of(range.end()); end > file_size_) {
    if (const int error = sys::call(SYS_ftruncate, descriptor(), end).error()) return error;
    file_size_ = end;
  }
  std::fill_n(&blocks_[first_block(range)], range.size / kBlockSize, Block{generation, 0});
  occupied_blocks_ += range.size / kBlockSize;
  return 0;
}

void Segment::vacate_unused(PageRange range) { vacate(range, kNeverMapped); }

void Segment::vacate(PageRange range, Lineage::Generation generation) {
  for (Block& block : std::span(&blocks_[first_block(range)], range.size / kBlockSize)) {
    STANCH_CHECK(block.generation != 0 && block.vacated == 0);
    block.vacated = generation;
    if (generation == kNeverMapped) block.generation = kNeverMapped;
    ++vacated_blocks_;
  }
  occupied_blocks_ -= range.size / kBlockSize;
}

bool Segment::punch(PageRange pages) const {
  return static_cast<bool>(sys::call(SYS_fallocate, descriptor(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                     offset_of(pages.begin), pages.size));
}

template <class Wanted, class Visit>
void Segment::for_each_stretch(Wanted wanted, Visit visit) const {
  const Block* last = blocks_.begin() + file_size_ / kBlockSize;
  for (const Block* end = blocks_.begin();;) {
    const Block* first = std::find_if(end, last, wanted);
    if (first == last) return;
    end = std::find_if_not(first, last, wanted);
    visit(PageRange{region_.begin + (first - blocks_.begin()) * kBlockSize,
                    static_cast<size_t>(end - first) * kBlockSize});
  }
}

void Segment::reclaim(const Lineage::Heirs& heirs) {
  for_each_stretch([&](Block block) { return block.vacated != 0 && !heirs.may_hold(block.generation, block.vacated); },
                   [&](PageRange range) {
                     if (!punch(range)) return;
                     std::fill_n(&blocks_[first_block(range)], range.size / kBlockSize, Block{});
                     vacated_blocks_ -= range.size / kBlockSize;
                   });
}

void Segment::drop_cache_of_holes() const {
  for_each_stretch([](Block block) { return block.generation == 0; }, [&](PageRange range) { drop_cache(range); });
}

void Segment::drop_cache(PageRange range) const {
  sys::call(SYS_fadvise64, descriptor(), offset_of(range.begin), range.size, POSIX_FADV_DONTNEED);
}

bool Segment::set_direct(bool direct) {
  if (direct != direct_ && sys::call(SYS_fcntl, descriptor(), F_SETFL, direct ? O_DIRECT : 0)) direct_ = direct;
  return direct == direct_;
}

void Segment::measure() {
  struct stat status {};
  if (is_open() && sys::call(SYS_newfstatat, descriptor(), "", &status, AT_EMPTY_PATH)) {
    disk_bytes_ = static_cast<uint64_t>(status.st_blocks) * 512;
  }
}

}  // namespace stanch
