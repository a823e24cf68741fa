// Calls under which signals are blocked without sigprocmask. A touch of a traced object would then kill the process.
#include "runtime/host/masks.h"

#include "base/libc.h"
#include "base/options.h"
#include "base/pressure.h"
#include "policies/keeper/keeper_thread.h"
#include "policies/proof/kernel_roots.h"
#include "runtime/loader/export.h"
#include "runtime/loader/loaded_objects.h"
#include "runtime/loader/next.h"
#include "runtime/process/process.h"
#include "runtime/scripts/scripts.h"
#include "runtime/signals/new_threads.h"

namespace stanch {
namespace {

void before_timer(const sigevent* event) {
  proof::note_timer();
  if (mode_hooks.traps_accesses && event != nullptr && event->sigev_notify == SIGEV_THREAD)
    mode_hooks.notify(ModeHooks::Event::kUnsignallableThread);
}

}  // namespace

STANCH_EXPORT int sigsuspend(const sigset_t* mask) { return next().sigsuspend(PassedMask(mask).get()); }

STANCH_EXPORT int pselect(int count, fd_set* reading, fd_set* writing, fd_set* exceptional, const timespec* timeout,
                          const sigset_t* mask) {
  return next().pselect(count, reading, writing, exceptional, timeout, PassedMask(mask).get());
}

STANCH_EXPORT int ppoll(pollfd* files, nfds_t count, const timespec* timeout, const sigset_t* mask) {
  return next().ppoll(files, count, timeout, PassedMask(mask).get());
}

STANCH_EXPORT int pthread_attr_setsigmask_np(pthread_attr_t* attributes, const sigset_t* mask) {
  return next().pthread_attr_setsigmask_np(attributes, PassedMask(mask).get());
}

STANCH_EXPORT int pthread_create(pthread_t* thread, const pthread_attr_t* attributes, void* (*body)(void*),
                                 void* argument) noexcept {
  mode_hooks.stop_trapping(attributes, sizeof *attributes);
  scripts::before_new_thread();
  if (const Inside inside; inside && libc::is_single_threaded() && process::is_routing()) {
    pressure::read_before_first_thread();
    // Go's runtime neither allocates nor maps through libc, so nothing else would ever tell us that it grows.
    if (options.is_production() && find_definer("_cgo_topofstack")) keeper_thread::start_ahead_of_need();
  }
  libc::has_started_no_thread = 0;
  return next().pthread_create(thread, attributes, signals::passing_on_mask(body, attributes), argument);
}

STANCH_EXPORT int thrd_create(thrd_t* thread, thrd_start_t body, void* argument) {
  libc::has_started_no_thread = 0;
  return next().thrd_create(thread, body, argument);
}

STANCH_EXPORT int stanch_timer_create(clockid_t clock, sigevent* event, timer_t* timer) noexcept {
  return before_timer(event), next().timer_create(clock, event, timer);
}
STANCH_EXPORT int stanch_old_timer_create(clockid_t clock, sigevent* event, timer_t* timer) noexcept {
  return before_timer(event), next().old_timer_create(clock, event, timer);
}
STANCH_VERSION(stanch_timer_create, "timer_create@@GLIBC_2.34");
#if STANCH_HAS_OLD_INTERFACES
STANCH_VERSION(stanch_timer_create, "timer_create@GLIBC_2.3.3");
#endif
STANCH_VERSION(stanch_old_timer_create, "timer_create@" STANCH_FIRST_GLIBC);

}  // namespace stanch
