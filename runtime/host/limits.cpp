// Resource limits that the host sets for itself.
#include "policies/aging/aging.h"
#include "runtime/host/precautions.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/process.h"

namespace stanch {

/// A server that forbids itself any new thread, as HAProxy does, may leak later. Under a higher limit, threads of ours
/// that nothing needs yet would only use up the host's share.
void before_limiting(int process, int resource, const void* limit) {
  if (resource != RLIMIT_NPROC || !sys::is_readable(address_of(limit)) ||
      static_cast<const rlimit*>(limit)->rlim_cur > 1 || (process != 0 && process != sys::process_id()))
    return;
  if (const Inside inside; inside && process::may_stop_keeper()) aging::start_ahead_of_need();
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
