// What jemalloc calls in place of a few library functions (cmake/Jemalloc.cmake).
//
// Its memory calls go straight to the kernel, because another preload's wrapper could allocate while jemalloc holds its
// locks. Its profiler gets an unwinder only if the host has loaded one.
#include <cerrno>

#include "base/sys.h"
#include "runtime/loaded_objects.h"

namespace stanch {
namespace {

long with_errno(long value) {
  const sys::Result result{value};
  if (result) return value;
  errno = result.error();
  return -1;
}

}  // namespace

extern "C" {

long stanch_for_jemalloc_syscall(long number, long a, long b, long c, long d, long e, long f) {
  return with_errno(sys::raw(number, a, b, c, d, e, f));
}
long stanch_for_jemalloc_mmap(long at, long size, int protection, int flags, int fd, long offset) {
  return with_errno(sys::raw(SYS_mmap, at, size, protection, flags, fd, offset));
}
long stanch_for_jemalloc_munmap(long at, long size) { return with_errno(sys::raw(SYS_munmap, at, size)); }
long stanch_for_jemalloc_madvise(long at, long size, int advice) {
  return with_errno(sys::raw(SYS_madvise, at, size, advice));
}
long stanch_for_jemalloc_mprotect(long at, long size, int protection) {
  return with_errno(sys::raw(SYS_mprotect, at, size, protection));
}

int stanch_for_jemalloc__Unwind_Backtrace(void* visit, void* argument) {
  constexpr int kEndOfStack = 5;
  auto* backtrace = reinterpret_cast<int (*)(void*, void*)>(find_beside("_Unwind_GetIP", "_Unwind_Backtrace"));
  return backtrace != nullptr ? backtrace(visit, argument) : kEndOfStack;
}
uintptr_t stanch_for_jemalloc__Unwind_GetIP(void* context) {
  return reinterpret_cast<uintptr_t (*)(void*)>(find_beside("_Unwind_Backtrace", "_Unwind_GetIP"))(context);
}

}  // extern "C"
}  // namespace stanch
