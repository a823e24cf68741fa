// Locks and the like in heap memory, where the kernel takes a hand in them.
#include "policies/heap/space.h"
#include "runtime/host/precautions.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"

namespace stanch {
namespace {

/// libc waits on a process-shared object with a futex that is not private.
template <class Object, class Attributes, class GetSharing>
void before_init(const Object* object, const Attributes* attributes, GetSharing get_sharing) {
  int sharing = PTHREAD_PROCESS_PRIVATE;
  if (attributes != nullptr && may_be_ours(object)) get_sharing(attributes, &sharing);
  if (sharing == PTHREAD_PROCESS_SHARED) before_shared_futex(object, sizeof *object);
}

}  // namespace

/// The kernel does not wait for a userfaultfd when it marks a dead owner's mutex, or hands one over by priority.
STANCH_EXPORT int pthread_mutex_init(pthread_mutex_t* mutex, const pthread_mutexattr_t* attributes) noexcept {
  int robustness = PTHREAD_MUTEX_STALLED;
  int protocol = PTHREAD_PRIO_NONE;
  if (attributes != nullptr && may_be_ours(mutex)) {
    pthread_mutexattr_getrobust(attributes, &robustness);
    pthread_mutexattr_getprotocol(attributes, &protocol);
  }
  before_init(mutex, attributes, pthread_mutexattr_getpshared);
  if (robustness == PTHREAD_MUTEX_ROBUST || protocol == PTHREAD_PRIO_INHERIT)
    before_changing_pages(mutex, sizeof *mutex);
  return next().pthread_mutex_init(mutex, attributes);
}

STANCH_EXPORT int stanch_pthread_cond_init(pthread_cond_t* condition, const pthread_condattr_t* attributes) noexcept {
  before_init(condition, attributes, pthread_condattr_getpshared);
  return next().pthread_cond_init(condition, attributes);
}

#if STANCH_HAS_OLD_INTERFACES
/// This one cannot be shared between processes.
STANCH_EXPORT int stanch_old_pthread_cond_init(pthread_cond_t* condition,
                                               const pthread_condattr_t* attributes) noexcept {
  return next().old_pthread_cond_init(condition, attributes);
}
STANCH_VERSION(stanch_pthread_cond_init, "pthread_cond_init@@GLIBC_2.3.2");
STANCH_VERSION(stanch_old_pthread_cond_init, "pthread_cond_init@" STANCH_FIRST_GLIBC);
#else
STANCH_VERSION(stanch_pthread_cond_init, "pthread_cond_init@@" STANCH_FIRST_GLIBC);
#endif

STANCH_EXPORT int pthread_rwlock_init(pthread_rwlock_t* lock, const pthread_rwlockattr_t* attributes) noexcept {
  before_init(lock, attributes, pthread_rwlockattr_getpshared);
  return next().pthread_rwlock_init(lock, attributes);
}

STANCH_EXPORT int pthread_barrier_init(pthread_barrier_t* barrier, const pthread_barrierattr_t* attributes,
                                       unsigned count) noexcept {
  before_init(barrier, attributes, pthread_barrierattr_getpshared);
  return next().pthread_barrier_init(barrier, attributes, count);
}

STANCH_EXPORT int sem_init(sem_t* semaphore, int is_shared, unsigned value) noexcept {
  if (is_shared != 0) before_shared_futex(semaphore, sizeof *semaphore);
  return next().sem_init(semaphore, is_shared, value);
}

}  // namespace stanch
