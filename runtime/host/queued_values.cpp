// Calls that leave a value with the kernel until a signal brings it back. It may be the only pointer to an object.
#include "policies/proof/kernel_roots.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"

namespace stanch {

STANCH_EXPORT int sigqueue(pid_t process, int signal, const sigval value) noexcept {
  proof::note_known_to_kernel(value.sival_ptr);
  return next().sigqueue(process, signal, value);
}

STANCH_EXPORT int pthread_sigqueue(pthread_t thread, int signal, const sigval value) noexcept {
  proof::note_known_to_kernel(value.sival_ptr);
  return next().pthread_sigqueue(thread, signal, value);
}

STANCH_EXPORT int mq_notify(mqd_t queue, const sigevent* event) noexcept {
  if (event != nullptr) proof::note_known_to_kernel(event->sigev_value.sival_ptr);
  return next().mq_notify(queue, event);
}

}  // namespace stanch
