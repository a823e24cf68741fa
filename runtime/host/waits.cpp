// A wait for every kind of child, as tracers make, would count the monitor, and so would never find that none is left.
#include "runtime/host/precautions.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/process.h"
#include "uffd/parking/monitor.h"
#include "uffd/pause/pause.h"

namespace stanch {

void before_wait(bool names_one_child, int flags) {
  if (names_one_child || (static_cast<unsigned>(flags) & (__WALL | __WCLONE)) == 0 || !process::owns_memory()) return;
  Monitor::bar();
  if (Monitor::exists() || Pause::has_helper()) const StandDown restarts_without_it(StandDown::Cause::kOther);
}

STANCH_EXPORT pid_t wait4(pid_t child, int* status, int flags, rusage* usage) noexcept {
  return before_wait(child > 0, flags), next().wait4(child, status, flags, usage);
}
STANCH_EXPORT pid_t wait3(int* status, int flags, rusage* usage) noexcept {
  return before_wait(false, flags), next().wait3(status, flags, usage);
}
STANCH_EXPORT pid_t waitpid(pid_t child, int* status, int flags) {
  return before_wait(child > 0, flags), next().waitpid(child, status, flags);
}
STANCH_EXPORT int waitid(idtype_t kind, id_t id, siginfo_t* info, int flags) {
  return before_wait(kind != P_ALL && kind != P_PGID, flags), next().waitid(kind, id, info, flags);
}

}  // namespace stanch
