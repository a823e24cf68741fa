#include "base/kernel/file_handle.h"

#include <algorithm>

#include "base/arena.h"
#include "base/kernel/remap.h"

namespace stanch {

// Among our records, so that a leak scan does not take it for the host's memory.
FileHandle::FileHandle(int fd) : first_page_(arena::map(kPageSize), kPageSize) {
  if (!first_page_) return;
  const bool mapped = sys::call(SYS_mmap, first_page_.page(0), kPageSize, PROT_READ | PROT_WRITE,
                                MAP_PRIVATE | MAP_NORESERVE | MAP_FIXED, fd, 0) &&
                      sys::advise(first_page_.range(), MADV_RANDOM);
  if (!mapped) first_page_ = {};
}

size_t FileHandle::map_private(uint64_t offset, PageRange target) const {
  // A fork waits for this, so the calls are not open to refusal. The window is the file's one page at `at`.
  const auto move = [](std::byte* from, size_t size, size_t new_size, int flags) {
    return sys::Result{
        sys::raw(SYS_mremap, sys::word(from), sys::word(size), sys::word(new_size), MREMAP_MAYMOVE | flags)}
        .pointer();
  };
  std::byte* window = move(first_page_.page(0), kPageSize, kPageSize, MREMAP_DONTUNMAP);
  uint64_t at = 0;
  // Under a limit on address space, it takes shorter steps.
  for (size_t step = kGiB; window != nullptr && at < offset + target.size && step >= kChunkSize;) {
    const bool is_wanted = at >= offset;
    const size_t size = std::min(round_down(at + step, kChunkSize), is_wanted ? offset + target.size : offset) - at;
    std::byte* stretched = move(window, kPageSize, size + kPageSize, 0);
    if (stretched == nullptr) {
      step /= 2;
      continue;
    }
    window = stretched + size;
    const bool is_placed = is_wanted && remap_unrefused(stretched, {target.begin + (at - offset), size}, 0);
    if (!is_placed) sys::raw(SYS_munmap, sys::word(stretched), sys::word(size));
    if (is_wanted && !is_placed) break;
    at += size;
  }
  if (window != nullptr) sys::raw(SYS_munmap, sys::word(window), kPageSize);
  return at - std::min(at, offset);
}

}  // namespace stanch
