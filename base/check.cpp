#include "base/check.h"

#include "base/signals.h"
#include "base/text.h"

namespace stanch {

// Not through the log, which lies above the code that checks. Our own threads must borrow the host's standard error.
void fail_check(const char* file, int line, const char* condition) {
  const BlockedSignals no_handler_may_hide_it;
  const Line message("stanch: ", file, ':', line, ": broken invariant: ", condition, '\n');
  const long borrowed = sys::raw(SYS_pidfd_getfd, sys::raw(SYS_pidfd_open, sys::process_id()), 2);
  sys::raw(SYS_write, borrowed >= 0 ? borrowed : 2, sys::word(message.c_str()), sys::word(message.view().size()));
  __builtin_trap();
}

}  // namespace stanch
