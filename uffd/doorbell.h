// Host threads share no descriptor with a thread that serves a userfaultfd, so they call it by faulting on a page.
// A thread may be about to ring when the server stops, so the page is never unmapped.
#pragma once

#include <atomic>

#include "base/arena.h"
#include "base/owned.h"

namespace stanch {

class Doorbell {
 public:
  bool make() {
    if (page_.load() != nullptr) return true;
    // Were it inherited, every fork would wait for the server to read an event.
    Mapping page(arena::map(kPageSize), kPageSize);
    if (!page || !sys::advise(page.range(), MADV_DONTFORK) || !sys::advise(page.range(), MADV_DONTNEED_LOCKED))
      return false;
    page_ = page.release().begin;
    return true;
  }

  [[nodiscard]] PageRange range() const { return {page_.load(), kPageSize}; }

  /// Returns once the server has filled the page, or at once if there is no server. Safe in a signal handler.
  void ring() const {
    sys::raw(SYS_madvise, sys::word(page_.load()), kPageSize, MADV_DONTNEED_LOCKED);
    (void)*static_cast<volatile std::byte*>(page_.load());
  }

  void reset_in_child() { page_ = nullptr; }

 private:
  std::atomic<std::byte*> page_{nullptr};
};

}  // namespace stanch
