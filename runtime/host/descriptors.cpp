// Calls that open and close the host's descriptors. Each may be a point of cancellation, so none is noexcept.
#include <fcntl.h>

#include <cstdio>

#include "base/thread.h"
#include "policies/heap/sharing.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/host/precautions.h"
#include "runtime/host/syscall.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/process.h"
#include "uffd/gate.h"
#include "uffd/parking/monitor.h"

namespace stanch {

void after_closing(unsigned first, unsigned last) {
  DescriptorTable::await_copies();
  if (!DescriptorTable::may_keep_copy(first, last)) return;
  if (const Inside inside; inside && process::may_stop_keeper() && keeper_thread::keeper_id() != 0)
    keeper_thread::run_on_keeper([](Keeper&) { Thread::own_descriptors().release_closed(); });
}

void before_opening(long flags) {
  if ((flags & O_DIRECT) == 0 || !process::is_routing() || !process::owns_memory()) return;
  static constinit std::atomic<bool> is_prepared{false};
  if (is_prepared) return;
  // Set the mark, then close the gate, so that the keeper sees it before it moves another page.
  uses_direct_io = true;
  gate::close();
  Monitor::restore_everything();
  sharing::make_all_private();
  gate::open();
  is_prepared = true;
}

namespace {

int closed(int fd, int result) {
  if (fd >= 0) after_closing(static_cast<unsigned>(fd), static_cast<unsigned>(fd));
  return result;
}

}  // namespace

STANCH_EXPORT int close(int fd) { return closed(fd, next().close(fd)); }
STANCH_EXPORT int dup2(int from, int to) noexcept { return closed(to, next().dup2(from, to)); }
STANCH_EXPORT int dup3(int from, int to, int flags) noexcept { return closed(to, next().dup3(from, to, flags)); }

STANCH_EXPORT int fclose(FILE* file) {
  const int fd = file != nullptr ? file->_fileno : -1;
  return closed(fd, next().fclose(file));
}

STANCH_EXPORT int close_range(unsigned first, unsigned last, int flags) noexcept {
  return static_cast<int>(stanch_syscall(SYS_close_range, first, last, flags, 0, 0, 0));
}

STANCH_EXPORT void closefrom(int first) noexcept {
  // A glibc before 2.34 has none, and a program that looks for it finds ours.
  const int saved_errno = std::exchange(errno, 0);
  next().closefrom(first);
  if (std::exchange(errno, saved_errno) == ENOSYS) sys::call(SYS_close_range, std::max(first, 0), ~0U, 0);
  after_closing(static_cast<unsigned>(std::max(first, 0)), ~0U);
}

// libc declares some of these with "...". The last argument arrives in its register either way, and without the dots
// the compiler can end each in a jump.
#define STANCH_OPEN(name, parameters, ...)                 \
  STANCH_EXPORT int wrap_##name parameters __asm__(#name); \
  int wrap_##name parameters { return before_opening(flags), next().name(__VA_ARGS__); }
STANCH_OPEN(open, (const char* path, int flags, int mode), path, flags, mode)
STANCH_OPEN(open64, (const char* path, int flags, int mode), path, flags, mode)
STANCH_OPEN(openat, (int directory, const char* path, int flags, int mode), directory, path, flags, mode)
STANCH_OPEN(openat64, (int directory, const char* path, int flags, int mode), directory, path, flags, mode)
STANCH_OPEN(__open_2, (const char* path, int flags), path, flags)
STANCH_OPEN(__open64_2, (const char* path, int flags), path, flags)
STANCH_OPEN(__openat_2, (int directory, const char* path, int flags), directory, path, flags)
STANCH_OPEN(__openat64_2, (int directory, const char* path, int flags), directory, path, flags)
#undef STANCH_OPEN

STANCH_EXPORT int wrap_fcntl(int fd, int command, long argument) __asm__("fcntl");
int wrap_fcntl(int fd, int command, long argument) {
  if (command == F_SETFL) before_opening(argument);
  return next().fcntl(fd, command, argument);
}
STANCH_EXPORT int wrap_fcntl64(int fd, int command, long argument) __asm__("fcntl64");
int wrap_fcntl64(int fd, int command, long argument) { return wrap_fcntl(fd, command, argument); }

}  // namespace stanch
