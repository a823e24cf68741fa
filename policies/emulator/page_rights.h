// Asks the kernel whether an access would fault, and remembers the answers for as long as it lives.
#pragma once

#include <algorithm>
#include <array>

#include "base/sys.h"

namespace stanch::emulator {

class PageRights {
 public:
  bool can_read(uintptr_t address) {
    return ask(readable_, address, [](uintptr_t page) { return sys::is_readable(page); });
  }
  /// The read comes first, since it is what makes a stack grow.
  bool can_write(uintptr_t address) {
    return ask(writable_, address, [](uintptr_t page) {
      return sys::is_readable(page) && sys::advise({pointer_at(page), kPageSize}, MADV_POPULATE_WRITE);
    });
  }
  /// `size` is at most a page.
  bool can_read(uintptr_t address, size_t size) { return can_read(address) && can_read(address + size - 1); }
  bool can_write(uintptr_t address, size_t size) { return can_write(address) && can_write(address + size - 1); }

  void forget() { *this = {}; }

 private:
  /// Each is a page's address plus 1 for no or 2 for yes.
  using Answers = std::array<uintptr_t, 256>;

  template <class Probe>
  static bool ask(Answers& answers, uintptr_t address, Probe probe) {
    const uintptr_t page = round_down(address, kPageSize);
    uintptr_t& answer = answers[address / kPageSize % answers.size()];
    if (answer != page + 1 && answer != page + 2) answer = page + (probe(page) ? 2 : 1);
    return answer == page + 2;
  }

  Answers readable_{};
  Answers writable_{};
};

/// Calls `visit(address, offset, size)` for the part of a range that is on each page.
template <class Visit>
void for_each_page_part(uintptr_t address, size_t size, Visit visit) {
  for (size_t offset = 0; offset < size;) {
    const size_t part = std::min(size - offset, kPageSize - (address + offset) % kPageSize);
    visit(address + offset, offset, part);
    offset += part;
  }
}

}  // namespace stanch::emulator
