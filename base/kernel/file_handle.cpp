#include "base/kernel/file_handle.h"

#include <algorithm>
#include <optional>

#include "base/arena.h"
#include "base/kernel/remap.h"
#include "base/signals.h"

namespace stanch {

namespace {

/// A fork waits for these calls, so they are not open to refusal.
sys::Result move_mapping(std::byte* from, size_t size, size_t new_size, int flags = 0) {
  return {sys::raw(SYS_mremap, sys::word(from), sys::word(size), sys::word(new_size), MREMAP_MAYMOVE | flags)};
}

void unmap(std::byte* begin, size_t size) { sys::raw(SYS_munmap, sys::word(begin), sys::word(size)); }

bool try_copying() {
  const Mapping page(sys::Result{sys::raw(SYS_mmap, 0, kPageSize, PROT_NONE, MAP_SHARED | MAP_ANONYMOUS, -1)}.pointer(),
                     kPageSize);
  const sys::Result copy =
      page ? move_mapping(page.page(0), kPageSize, kPageSize, MREMAP_DONTUNMAP) : sys::Result::failure(ENOMEM);
  if (copy) unmap(copy.pointer(), kPageSize);
  return copy.error() != EINVAL;
}

}  // namespace

bool copies_file_mappings() {
  static constinit std::optional<bool> answer;
  if (!answer) answer = try_copying();
  return *answer;
}

bool FileHandle::open(int fd) {
  if (is_open_) return true;
  // Among our records, so that a leak scan does not take it for the host's memory.
  Mapping page(arena::map(kPageSize), kPageSize);
  is_open_ = page &&
             sys::call(SYS_mmap, page.page(0), kPageSize, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_NORESERVE | MAP_FIXED, fd, copies_file_mappings() ? kLeastOffset : 0) &&
             sys::advise(page.range(), MADV_RANDOM);
  if (is_open_) page_ = page.page(0), page.release();
  return is_open_;
}

FileHandle::~FileHandle() {
  if (page_ != nullptr) unmap(page_, kPageSize);
}

std::byte* FileHandle::open_window() const {
  if (!is_open_) return nullptr;
  if (copies_file_mappings()) return move_mapping(page_, kPageSize, kPageSize, MREMAP_DONTUNMAP).pointer();

  // Stretching moves the handle, so one thread has it at a time, for one call. The wait ends in case that one is
  // stopped.
  const BlockedSignals blocked;
  for (int tries = 0; tries < 20'000; ++tries, sleep_for(50us)) {
    std::byte* page = page_.exchange(nullptr);
    if (page == nullptr) continue;
    std::byte* stretched = move_mapping(page, kPageSize, 2 * kPageSize).pointer();
    page_ = stretched != nullptr ? stretched : page;
    return stretched != nullptr ? stretched + kPageSize : nullptr;
  }
  return nullptr;
}

size_t FileHandle::map_private(uint64_t offset, PageRange target) const {
  // The window is the file's one page at `at`.
  std::byte* window = open_window();
  uint64_t at = kLeastOffset;
  // Under a limit on address space, it takes shorter steps.
  for (size_t step = kGiB; window != nullptr && at < offset + target.size && step >= kChunkSize;) {
    const bool is_wanted = at >= offset;
    const size_t size = std::min(round_down(at + step, kChunkSize), is_wanted ? offset + target.size : offset) - at;
    std::byte* stretched = move_mapping(window, kPageSize, size + kPageSize).pointer();
    if (stretched == nullptr) {
      step /= 2;
      continue;
    }
    window = stretched + size;
    const bool is_placed = is_wanted && remap_unrefused(stretched, {target.begin + (at - offset), size}, 0);
    if (!is_placed) unmap(stretched, size);
    if (is_wanted && !is_placed) break;
    at += size;
  }
  if (window != nullptr) unmap(window, kPageSize);
  return at - std::min(at, offset);
}

}  // namespace stanch
