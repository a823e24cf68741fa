#include "base/check.h"

#include "base/log.h"
#include "base/signals.h"

namespace stanch {

void fail_check(const char* file, int line, const char* condition) {
  log::write(Line(file, ':', line, ": broken invariant: ", condition).view());
  const BlockedSignals no_handler_may_hide_it;
  __builtin_trap();
}

}  // namespace stanch
