// The ways out of a process.
#include "base/spare_stack.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/mode_hooks.h"

namespace stanch {

STANCH_EXPORT void exit(int status) noexcept {
  __builtin_unwind_init();
  mode_hooks.end({ModeHooks::Ending::By::kExit, current_stack_pointer()});
  next().exit(status);
  __builtin_unreachable();
}

STANCH_EXPORT void _exit(int status) {
  __builtin_unwind_init();
  const int replaced = mode_hooks.end({ModeHooks::Ending::By::kImmediateExit, current_stack_pointer()});
  next()._exit(replaced != 0 ? replaced : status);
  __builtin_unreachable();
}

STANCH_EXPORT void quick_exit(int status) noexcept {
  __builtin_unwind_init();
  const int replaced = mode_hooks.end({ModeHooks::Ending::By::kQuickExit, current_stack_pointer()});
  next().quick_exit(replaced != 0 ? replaced : status);
  __builtin_unreachable();
}

STANCH_EXPORT void _Exit(int status) noexcept { _exit(status); }

}  // namespace stanch
