#include "uffd/spill/staging.h"

#include "base/clock.h"

namespace stanch {
namespace {

bool is_mapped(std::byte* page) {
  unsigned char resident = 0;
  return sys::raw(SYS_mincore, sys::word(page), kPageSize, sys::word(&resident)) != -ENOMEM;
}

}  // namespace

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

bool Staging::install(PageRange target) {
  // mremap checks the limit on mappings first, but unmaps the target before it allocates. If it fails after that, the
  // only copy of the bytes is here, and it must be tried until it works.
  while (!sys::call(SYS_mremap, mapping_.range().begin, target.size, target.size, MREMAP_MAYMOVE | MREMAP_FIXED,
                    target.begin)) {
    if (is_mapped(target.begin)) return false;
    sleep_for(50us);
  }
  mapping_.release();
  return true;
}

}  // namespace stanch
