// Scopes that the wrappers put around the host's calls, whether those come through libc's functions or its syscall().
// None of them changes errno.
#pragma once

#include <sys/uio.h>
#include <cstddef>
#include <cstdint>
#include <optional>

#include "base/pages.h"
#include "runtime/signals/actions.h"

struct sock_fprog;

namespace stanch {

/// Stops our threads around a call that needs the process to be single-threaded, or that changes the credentials of the
/// calling thread. They start again from that thread, so they never have more rights than the host.
class StandDown {
 public:
  enum class Cause : uint8_t { kNone, kCredentials, kOther };

  explicit StandDown(Cause cause = Cause::kOther);
  static Cause credentials(bool change = true) { return change ? Cause::kCredentials : Cause::kNone; }
  StandDown(const StandDown&) = delete;
  StandDown& operator=(const StandDown&) = delete;
  ~StandDown();

  explicit operator bool() const { return suspended_; }

 private:
  Cause cause_;
  bool suspended_ = false;
};

/// Keeps pauses away from a call.
class NoPause {
 public:
  NoPause();
  NoPause(const NoPause&) = delete;
  NoPause& operator=(const NoPause&) = delete;
  ~NoPause();

 private:
  bool closed_;
};

/// Whether the keeper must be stopped before the process ends or execs. A helper process that is left behind would be
/// an orphan, and in a container perhaps a zombie for good.
bool keeper_has_last_things();

/// Around an exec. A program that is started in a pause would lose its setuid bit, and it must not inherit the monitor
/// as a child.
class Exec {
 public:
  Exec();

 private:
  StandDown without_keeper_;
  NoPause no_pause_;
  signals::TrueMask inherited_;
};

/// Call under a StandDown, before the host installs a seccomp filter. Null stands for strict mode.
void before_seccomp(const sock_fprog* filter);

/// Call before the host locks, protects or remaps a range. Any of our pages in it are left alone from then on.
void before_changing_pages(const void* start, size_t size);
/// The same for munmap.
void before_removing_pages(const void* start, size_t size);
/// The same for mprotect.
void before_protecting(const void* start, size_t size, int protection);
/// The same for a call that works only on anonymous memory. False if the pages cannot be made so, and the call is to
/// fail.
bool before_needing_anonymous_pages(const void* start, size_t size);
/// The same for madvise. If it returns a result, that is the call's, which is not to be made.
std::optional<long> before_advice(void* start, size_t size, int advice);
/// In place of process_madvise. It returns what the kernel would.
long advise_process(int process, const iovec* ranges, size_t count, int advice, unsigned flags);
/// The same for an ioctl that registers pages with a userfaultfd of the host's. False if it is to fail.
bool before_ioctl(unsigned long command, const void* argument);

/// Call after the host has closed or replaced the descriptors from `first` to `last`.
void after_closing(unsigned first, unsigned last);
/// Call before it opens a file with these flags, or sets them.
void before_opening(long flags);

/// Whether one of those calls may have left some of our pages in `range` other than plain memory.
bool may_have_attributes(PageRange range);

/// Call before a futex that is not private is waited on. The kernel's key for it depends on the kind of mapping.
void before_shared_futex(const void* start, size_t size);

/// Call before mlockall, and after it fails or munlockall succeeds.
void note_all_memory_locked(bool locked);
bool is_all_memory_locked();

/// Call before a resource limit of `process`, which may be 0, is set. `limit` may be null.
void before_limiting(int process, int resource, const void* limit);

/// Call before a wait for children.
void before_wait(bool names_one_child, int flags);

/// Call before a clone with these flags.
void before_clone(unsigned long flags);

}  // namespace stanch
