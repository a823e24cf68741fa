#include "uffd/spill/staging.h"

#include "uffd/remap.h"

namespace stanch {

Staging::Staging(int fd, uint64_t offset, size_t size)
    : mapping_(
          sys::call(SYS_mmap, nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_NORESERVE, fd, offset).pointer(),
          size) {
  // Without this, one touch would read megabytes around it.
  if (mapping_ && !sys::advise(mapping_.range(), MADV_RANDOM)) mapping_ = {};
}

bool Staging::make_private(const PageSet& pages) const {
  bool done = true;
  pages.for_each_range(mapping_.range(),
                       [&](PageRange range) { done = done && sys::advise(range, MADV_POPULATE_WRITE); });
  return done;
}

bool Staging::install(PageRange target) { return move_over(mapping_, target); }

}  // namespace stanch
