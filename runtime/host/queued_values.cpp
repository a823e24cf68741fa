// Calls that leave a value with the kernel until a signal brings it back. It may be the only pointer to an object.
#include "policies/proof/kernel_roots.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"

namespace stanch {
namespace {

/// glibc queues these signals itself, and then forgets the request.
void note_event(const sigevent* event) {
  if (event != nullptr && event->sigev_notify == SIGEV_SIGNAL && event->sigev_signo != 0)
    proof::note_known_to_kernel(event->sigev_value.sival_ptr);
}

template <class Request>
Request* noted(Request* request) {
  if (request != nullptr) note_event(&request->aio_sigevent);
  return request;
}

aiocb* const* noted(aiocb* const* list, int count, const sigevent* event) {
  note_event(event);
  for (int index = 0; index < count; ++index) noted(list[index]);
  return list;
}

}  // namespace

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

STANCH_EXPORT int aio_read(aiocb* request) noexcept { return next().aio_read(noted(request)); }
STANCH_EXPORT int aio_write(aiocb* request) noexcept { return next().aio_write(noted(request)); }
STANCH_EXPORT int aio_fsync(int kind, aiocb* request) noexcept { return next().aio_fsync(kind, noted(request)); }

STANCH_EXPORT int aio_read64(aiocb64* request) noexcept { return next().aio_read64(noted(request)); }
STANCH_EXPORT int aio_write64(aiocb64* request) noexcept { return next().aio_write64(noted(request)); }
STANCH_EXPORT int aio_fsync64(int kind, aiocb64* request) noexcept { return next().aio_fsync64(kind, noted(request)); }

STANCH_EXPORT int stanch_lio_listio(int mode, aiocb* const* list, int count, sigevent* event) noexcept {
  return next().lio_listio(mode, noted(list, count, mode == LIO_NOWAIT ? event : nullptr), count, event);
}
STANCH_EXPORT int stanch_old_lio_listio(int mode, aiocb* const* list, int count, sigevent* event) noexcept {
  return next().old_lio_listio(mode, noted(list, count, mode == LIO_NOWAIT ? event : nullptr), count, event);
}
STANCH_VERSION(stanch_lio_listio, "lio_listio@@GLIBC_2.34");
STANCH_VERSION(stanch_lio_listio, "lio_listio64@@GLIBC_2.34");
#if STANCH_HAS_OLD_INTERFACES
STANCH_VERSION(stanch_lio_listio, "lio_listio@GLIBC_2.4");
STANCH_VERSION(stanch_lio_listio, "lio_listio64@GLIBC_2.4");
#endif
STANCH_VERSION(stanch_old_lio_listio, "lio_listio@" STANCH_FIRST_GLIBC);
STANCH_VERSION(stanch_old_lio_listio, "lio_listio64@" STANCH_FIRST_GLIBC);

STANCH_EXPORT int getaddrinfo_a(int mode, gaicb** list, int count, sigevent* event) {
  note_event(mode == GAI_NOWAIT ? event : nullptr);
  return next().getaddrinfo_a(mode, list, count, event);
}

}  // namespace stanch
