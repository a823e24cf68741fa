// The ways out of a process.
#include "base/options.h"
#include "base/spare_stack.h"
#include "runtime/ending.h"
#include "runtime/export.h"
#include "runtime/host/next.h"
#include "runtime/process.h"

namespace stanch {

STANCH_EXPORT void exit(int status) noexcept {
  __builtin_unwind_init();
  ending::note_exit(current_stack_pointer());
  next().exit(status);
  __builtin_unreachable();
}

STANCH_EXPORT void _exit(int status) {
  __builtin_unwind_init();
  // A child that leaves this way has usually done one job in its parent's heap, whose leaks are the parent's to report.
  const bool is_quiet = options.mode == Mode::kCheck && process::was_forked();
  const int replaced =
      ending::finish(current_stack_pointer(), is_quiet ? ending::Extent::kErrorsOnly : ending::Extent::kWithLeaks);
  next()._exit(replaced != 0 ? replaced : status);
  __builtin_unreachable();
}

STANCH_EXPORT void quick_exit(int status) noexcept {
  __builtin_unwind_init();
  const int replaced = ending::finish(current_stack_pointer());
  next().quick_exit(replaced != 0 ? replaced : status);
  __builtin_unreachable();
}

STANCH_EXPORT void _Exit(int status) noexcept { _exit(status); }

}  // namespace stanch
