// The ways out of a process.
#include "base/spare_stack.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "uffd/parking/monitor.h"

namespace stanch {
namespace {

[[noreturn]] void exit_quickly(void (*original)(int), int status) {
  __builtin_unwind_init();
  const int replaced = mode_hooks.end({ModeHooks::Ending::By::kQuickExit, current_stack_pointer()});
  original(replaced != 0 ? replaced : status);
  __builtin_unreachable();
}

}  // namespace

STANCH_EXPORT void exit(int status) noexcept {
  __builtin_unwind_init();
  mode_hooks.end({ModeHooks::Ending::By::kExit, current_stack_pointer()});
  next().exit(status);
  __builtin_unreachable();
}

STANCH_EXPORT void _exit(int status) {
  __builtin_unwind_init();
  const int replaced = mode_hooks.end({ModeHooks::Ending::By::kImmediateExit, current_stack_pointer()});
  if (process::may_owe_children_writes()) {
    if (const Inside inside; inside && process::may_stop_keeper())
      keeper_thread::note_process_ending(), keeper_thread::suspend();
  }
  if (Monitor::exists() && process::owns_memory()) Monitor::dismiss();
  next()._exit(replaced != 0 ? replaced : status);
  __builtin_unreachable();
}

STANCH_EXPORT void stanch_quick_exit(int status) noexcept { exit_quickly(next().quick_exit, status); }
STANCH_EXPORT void stanch_old_quick_exit(int status) noexcept { exit_quickly(next().old_quick_exit, status); }
STANCH_VERSION(stanch_quick_exit, "quick_exit@@GLIBC_2.24");
#if STANCH_HAS_OLD_INTERFACES
STANCH_VERSION(stanch_old_quick_exit, "quick_exit@GLIBC_2.10");
#else
STANCH_VERSION(stanch_old_quick_exit, "quick_exit@" STANCH_FIRST_GLIBC);
#endif

STANCH_EXPORT void _Exit(int status) noexcept { _exit(status); }

}  // namespace stanch
