#include "uffd/merge/frame_file.h"

#include <cstring>

#include "base/counters.h"
#include "uffd/gate.h"

namespace stanch {
namespace {

constexpr size_t kPagesAtOnce = 16;

}  // namespace

FrameFile::FrameFile(Descriptor file, bool on_disk)
    : file_(std::move(file)), table_(Mapping::anonymous(kFrames * sizeof(Record))), on_disk_(on_disk) {
  sys::call(SYS_fadvise64, descriptor(), 0, 0, POSIX_FADV_RANDOM);
}

void FrameFile::hold(size_t frame, Lineage::Generation generation) {
  Record& entry = frames()[frame];
  if (entry.holders++ != 0) return;
  ++frames_held_;
  count(Counter::kFrameBytes, kPageSize);
  if (entry.generation != 0) return;
  entry.generation = generation;
  ++frames_in_file_;
}

void FrameFile::let_go(size_t frame, Lineage::Generation generation) {
  if (--frames()[frame].holders != 0) return;
  frames()[frame].abandoned = generation;
  --frames_held_;
  uncount(Counter::kFrameBytes, kPageSize);
}

int FrameFile::write_pages(size_t first, std::span<const PageMask> masks, const std::byte* source, const Run* run) {
  // The bytes of other objects go back as they were read, so their readers see no change.
  std::array<std::byte, kPagesAtOnce * kPageSize> pages;
  const long size = sys::word(masks.size() * kPageSize);
  const sys::Result read = sys::call(SYS_pread64, descriptor(), pages.data(), size, first * kPageSize);
  if (read.value != size) return read ? EIO : read.error();
  for (size_t page = 0; page < masks.size(); ++page) {
    const gate::Pass pass;  // Not across the file's I/O, for which a fork would have to wait.
    if (run != nullptr && (!pass || run->exempt)) return EAGAIN;
    masks[page].for_each_stretch([&](size_t offset, size_t length) {
      std::memcpy(&pages[page * kPageSize + offset], source + page * kPageSize + offset, length);
    });
  }
  const sys::Result written = sys::call(SYS_pwrite64, descriptor(), pages.data(), size, first * kPageSize);
  return written.value == size ? 0 : written ? ENOSPC : written.error();
}

int FrameFile::write(size_t first, std::span<const PageMask> masks, const std::byte* source, const Run* run) {
  // The file covers even a strip's empty pages, since touching a mapping past its end raises SIGBUS.
  if (file_frames_ < packer_.end()) {
    if (const int error = sys::call(SYS_ftruncate, descriptor(), packer_.end() * kPageSize).error()) return error;
    file_frames_ = packer_.end();
  }
  written_ = true;
  for (size_t page = 0; page < masks.size();) {
    size_t count = 0;
    // On disk, one at a time: a large folio is zeroed in place when part of it is punched, even under a zero-copy send.
    while (count < (on_disk_ ? 1 : kPagesAtOnce) && page + count < masks.size() && !masks[page + count].empty())
      ++count;
    if (count != 0) {
      if (const int error = write_pages(first + page, masks.subspan(page, count), source + page * kPageSize, run))
        return error;
    }
    page += std::max<size_t>(count, 1);
  }
  return 0;
}

int FrameFile::sync() { return on_disk_ ? sys::call(SYS_fdatasync, descriptor()).error() : 0; }

void FrameFile::reclaim(const Lineage::Heirs& heirs) {
  const auto reclaimable = [&](Record frame) {
    return frame.holders == 0 && frame.generation != 0 && !heirs.may_hold(frame.generation, frame.abandoned);
  };
  const std::span<Record> all = frames();
  for (auto end = all.begin();;) {
    const auto first = std::find_if(end, all.end(), reclaimable);
    if (first == all.end()) return;
    end = std::find_if_not(first, all.end(), reclaimable);
    const auto index = static_cast<size_t>(first - all.begin());
    const auto count = static_cast<size_t>(end - first);
    if (!sys::call(SYS_fallocate, descriptor(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, index * kPageSize,
                   count * kPageSize)) {
      return;
    }
    std::fill(first, end, Record{});
    for (size_t frame = index; frame < index + count; ++frame) packer_.clear(frame);
    frames_in_file_ -= count;
  }
}

void FrameFile::drop_cache(Time now, Duration period) {
  if (!on_disk_ || now < next_drop_) return;
  next_drop_ = now + period;
  const size_t quiet = std::exchange(written_, false) ? settled_frames_ : file_frames_;
  if (quiet != 0) sys::call(SYS_fadvise64, descriptor(), 0, quiet * kPageSize, POSIX_FADV_DONTNEED);
  settled_frames_ = packer_.first_open();
}

uint64_t FrameFile::resident_bytes() const {
  if (!on_disk_) return bytes();
  const size_t size = file_frames_ * kPageSize;
  const Mapping view(sys::call(SYS_mmap, nullptr, size, PROT_NONE, MAP_PRIVATE, descriptor(), 0).pointer(), size);
  std::array<unsigned char, kFrames> flags{};
  if (view) sys::call(SYS_mincore, view.page(0), size, flags.data());
  return static_cast<uint64_t>(std::ranges::count_if(flags, [](unsigned char flag) { return (flag & 1) != 0; })) *
         kPageSize;
}

}  // namespace stanch
