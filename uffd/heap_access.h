#pragma once

#include "base/page_set.h"
#include "base/sys.h"
#include "uffd/gate.h"
#include "uffd/run.h"

namespace stanch {

/// Whether the keeper may move the run's pages. It asks msync, which also reveals pages that the host has locked behind
/// libc's back.
inline bool may_move(const Run& run, const gate::Pass& pass) {
  return pass && !run.exempt && sys::call(SYS_msync, run.range.begin, run.range.size, MS_INVALIDATE).error() != EBUSY;
}

/// Whether the run may be given a shared mapping. The answer holds only while the keeper stays inside the gate.
inline bool may_share(const Run& run) {
  return !run.stays_private && !run.exempt && may_share_objects_of(run.largest_object);
}

/// Has what is not cached of a file's mapping read in large pieces, where faults would read it page by page. It calls
/// `use(piece)` as each is on its way.
template <class Use>
void read_in_pieces(PageRange range, Use use) {
  constexpr size_t kPiece = 2 * kBlockSize;  // One call reads no more than the device's window.
  for (size_t at = 0; at < range.size; at += kPiece) {
    const PageRange piece{range.begin + at, std::min(kPiece, range.size - at)};
    sys::advise(piece, MADV_WILLNEED);
    use(piece);
  }
}

/// Brings `pages` back from disk, so that reading them does not keep the host waiting at the gate.
inline void read_in(const Run& run, const PageSet& pages) {
  if (!run.file_backed) return;
  for (const int advice : {MADV_WILLNEED, MADV_POPULATE_READ}) {
    pages.for_each_range(run.range, [&](PageRange range) { sys::advise(range, advice); });
  }
}

/// Whether the keeper may also read `pages` of the run while it holds `pass`. They are mapped in on return.
inline bool may_read(const Run& run, const PageSet& pages, const gate::Pass& pass) {
  bool readable = may_move(run, pass);
  pages.for_each_range(run.range,
                       [&](PageRange range) { readable = readable && sys::advise(range, MADV_POPULATE_READ); });
  return readable;
}

}  // namespace stanch
