// Resource limits that the host sets for itself.
#include "policies/heap/sharing.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/host/precautions.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/process.h"
#include "uffd/gate.h"
#include "uffd/pause/pause.h"

namespace stanch {

void before_limiting(int process, int resource, const void* limit) {
  if ((resource != RLIMIT_NPROC && resource != RLIMIT_AS && resource != RLIMIT_DATA) ||
      !sys::is_readable(address_of(limit)) || (process != 0 && process != sys::process_id()))
    return;
  const rlim_t value = static_cast<const rlimit*>(limit)->rlim_cur;
  const Inside inside;
  if (!inside || !process::may_stop_keeper() || value == RLIM_INFINITY) return;
  if (resource == RLIMIT_NPROC) {
    // A server that forbids itself any new thread, as HAProxy does, may leak later. Under a higher limit, threads of
    // ours that nothing needs yet would only use up the host's share.
    if (value > 1) return;
    keeper_thread::start_ahead_of_need();
    if (keeper_thread::keeper_id() != 0) keeper_thread::run_on_keeper([](Keeper&) { Pause::keep_helper(); });
    return;
  }
  // Under the new limit there may be no room to make the spans private, and then a fork would have to fail.
  if (resource == RLIMIT_DATA) sharing_is_barred = true;
  gate::close();
  sharing::make_all_private();
  gate::open();
}

STANCH_EXPORT int setrlimit(__rlimit_resource_t resource, const rlimit* limit) noexcept {
  before_limiting(0, resource, limit);
  return next().setrlimit(resource, limit);
}
STANCH_EXPORT int setrlimit64(__rlimit_resource_t resource, const rlimit64* limit) noexcept {
  before_limiting(0, resource, limit);
  return next().setrlimit64(resource, limit);
}

STANCH_EXPORT int prlimit(pid_t process, __rlimit_resource resource, const rlimit* limit, rlimit* previous) noexcept {
  before_limiting(process, resource, limit);
  return next().prlimit(process, resource, limit, previous);
}
STANCH_EXPORT int prlimit64(pid_t process, __rlimit_resource resource, const rlimit64* limit,
                            rlimit64* previous) noexcept {
  before_limiting(process, resource, limit);
  return next().prlimit64(process, resource, limit, previous);
}

}  // namespace stanch
