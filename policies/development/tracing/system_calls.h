// System calls on traced objects. The kernel would find their addresses inaccessible, so a seccomp filter hands such a
// call back to us, and we make it on the mirror.
#pragma once

#include "base/bounded_vector.h"
#include "base/sys.h"

namespace stanch::traced_calls {

/// In si_errno.
inline constexpr int kMark = 0x57a9;

/// Traps a call with a pointer into the traced space, and any call from `libc` whose pointers are nested. It never
/// traps code in `ours`. Returns 0 or an errno. It sets no_new_privs where that is needed.
int install_filter(PageRange libc, PageRange ours);

/// Told of each part of a traced object that a call is given, before it; and of each that it may have written, after.
struct Observer {
  void (*before)(uintptr_t address, void* argument);
  void (*after)(uintptr_t address, size_t written, void* argument);
  void* argument;
};

/// Makes the call. It takes no lock.
long make(long number, const sys::Arguments& arguments, const Observer& observer);

}  // namespace stanch::traced_calls
