// The definitions that our wrappers stand in front of: libc's, or a later preload's. They are looked up together at
// start-up, because a wrapper may first be called from a signal handler or the child of a vfork, where dlsym is unsafe.
#pragma once

#include <dlfcn.h>
#include <grp.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <spawn.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/sem.h>
#include <sys/socket.h>
#include <ucontext.h>
#include <unistd.h>

#include <aio.h>
#include <fcntl.h>
#include <mqueue.h>
#include <netdb.h>
#include <pty.h>
#include <sys/wait.h>
#include <threads.h>
#include <csignal>
#include <cstdint>
#include <cstdio>
#include <cstdlib>

extern "C" int __register_atfork(void (*)(), void (*)(), void (*)(), void*);  // What pthread_atfork calls.
// What open and openat are in a fortified program.
extern "C" int __open_2(const char*, int);
extern "C" int __open64_2(const char*, int);
extern "C" int __openat_2(int, const char*, int);
extern "C" int __openat64_2(int, const char*, int);

// clang-format off
#define STANCH_WRAPPED(X)                                                                                       \
  X(close) X(dup2) X(dup3) X(fclose) X(closefrom) X(fcntl) X(open) X(open64) X(openat) X(openat64)              \
  X(__open_2) X(__open64_2) X(__openat_2) X(__openat64_2)                                                       \
  X(__register_atfork) X(fork) X(daemon) X(forkpty) X(_Fork) X(clone)                                                                        \
  X(execve) X(execveat) X(fexecve) X(execvpe)                                                                   \
  X(setuid) X(setgid) X(setreuid) X(setregid) X(setresuid) X(setresgid) X(setgroups) X(initgroups)              \
  X(setns) X(exit) X(_exit) X(quick_exit)                                                            \
  X(posix_spawn) X(posix_spawnp) X(system) X(popen)                                                             \
  X(mmap) X(munmap) X(mremap) X(mprotect) X(madvise) X(mlock) X(mlock2)                        \
  X(pthread_attr_setstack) X(pthread_mutex_init) X(pthread_cond_init) X(pthread_rwlock_init) \
  X(pthread_barrier_init) X(sem_init)                                                                \
  X(dlopen) X(dlclose) X(sigaltstack) X(swapcontext)                                                            \
  X(sigaction) X(signal) X(__sysv_signal) X(sigprocmask) X(pthread_sigmask)                                     \
  X(sigsuspend) X(pselect) X(ppoll) X(pthread_attr_setsigmask_np) X(pthread_create) X(thrd_create) X(pthread_attr_getsigmask_np) X(timer_create)             \
  X(epoll_pwait) X(epoll_pwait2) X(syscall) X(ioctl) X(fopen) X(fopen64)                                    \
  X(setrlimit) X(setrlimit64) X(prlimit) X(prlimit64) X(wait3) X(wait4) X(waitpid) X(waitid) \
  X(epoll_wait) X(sigtimedwait) X(semtimedop) X(setsockopt) \
  X(sigqueue) X(pthread_sigqueue) X(mq_notify) X(getaddrinfo_a)                                                \
  X(aio_read) X(aio_write) X(aio_fsync) X(lio_listio) X(aio_read64) X(aio_write64) X(aio_fsync64)
// clang-format on

namespace stanch {

struct Next {
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wignored-attributes"
#define X(name) decltype(&::name) name;
  STANCH_WRAPPED(X)
#undef X
  // As they were before libc changed them, for programs that were linked then. exports.map names the versions.
  decltype(&::posix_spawn) old_posix_spawn;
  decltype(&::posix_spawnp) old_posix_spawnp;
  decltype(&::quick_exit) old_quick_exit;
  decltype(&::pthread_cond_init) old_pthread_cond_init;
  decltype(&::timer_create) old_timer_create;
  decltype(&::lio_listio) old_lio_listio;
#pragma GCC diagnostic pop
};

const Next& next();
/// Makes the wrappers that call the function at `from` call the one at `to`.
void redirect_next(uintptr_t from, uintptr_t to);

}  // namespace stanch
