#include "uffd/spill/staging.h"

#include "base/kernel/remap.h"

namespace stanch {

Staging::Staging(int fd, uint64_t offset, size_t size, Sharing sharing) {
  const int flags = (sharing == Sharing::kShared ? MAP_SHARED : MAP_PRIVATE) | MAP_NORESERVE;
  mapping_ = Mapping(sys::call(SYS_mmap, nullptr, size, PROT_READ | PROT_WRITE, flags, fd, offset).pointer(), size);
  // A child that we cannot see being forked must never be able to write to its parent's memory.
  if (mapping_ && sharing == Sharing::kShared && !sys::advise(mapping_.range(), MADV_DONTFORK)) mapping_ = {};
  // Without this, one touch would read megabytes around it.
  if (mapping_ && !sys::advise(mapping_.range(), MADV_RANDOM)) mapping_ = {};
}

bool Staging::populate(const PageSet& pages) const {
  bool done = true;
  pages.for_each_range(mapping_.range(),
                       [&](PageRange range) { done = done && sys::advise(range, MADV_POPULATE_WRITE); });
  return done;
}

bool Staging::install(PageRange target) { return move_over(mapping_, target); }

}  // namespace stanch
