// Every system call of the runtime passes through here. Nothing in this file changes errno, so it is safe inside
// malloc, in a signal handler and on the runtime's own threads.
//
// One error policy: a call returns a Result, never retries and never aborts. A call that a seccomp filter would punish
// fails with EPERM without being made.
#pragma once

#include <sys/mman.h>
#include <sys/syscall.h>

#include <fcntl.h>
#include <poll.h>
#include <array>
#include <atomic>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <span>
#include <type_traits>

#include "base/pages.h"
#include "cpu/basics.h"

namespace stanch::sys {

/// What the kernel returned: a value, or a negated errno.
struct Result {
  long value = 0;

  static constexpr Result failure(int error) { return {-error}; }
  [[nodiscard]] constexpr int error() const { return value < 0 && value > -4096 ? static_cast<int>(-value) : 0; }
  constexpr explicit operator bool() const { return error() == 0; }
  template <class T = std::byte>
  [[nodiscard]] T* pointer() const {
    return error() == 0 ? reinterpret_cast<T*>(value) : nullptr;
  }
};

using Arguments = std::array<long, 6>;

/// Emulators ask the kernel to trap system calls by where they come from, so ours must then go `through` libc's
/// syscall(). Call before this thread sets such a trap, or after it has lifted it. No other thread or child inherits
/// it.
void note_trap(bool is_set, long (*through)(long, ...));
bool must_call_through_libc();

/// The bare instruction, for calls made on the host's behalf and for calls that cannot fail.
long raw(long number, long a = 0, long b = 0, long c = 0, long d = 0, long e = 0, long f = 0);

/// For a call of our own that must be made even if it has been forbidden. On our threads it cannot reach a descriptor
/// of the host's.
Result call_unrefused(long number, const Arguments& arguments);

template <class T>
long word(T value) {
  if constexpr (std::is_null_pointer_v<T>) {
    return 0;
  } else if constexpr (std::is_pointer_v<T>) {
    return reinterpret_cast<long>(value);
  } else {
    return static_cast<long>(value);
  }
}

/// From now on the call `number` fails with EPERM.
void forbid(long number);

/// The errno with which a call is refused before it is made, or 0.
int refusal(long number, const Arguments& arguments = {});
bool is_forbidden(long number);

template <class... Args>
Result call(long number, Args... args) {
  const Arguments arguments{word(args)...};
  const int error = refusal(number, arguments);
  return error != 0 ? Result::failure(error) : call_unrefused(number, arguments);
}

/// Defined only in the tests' build of the library, to fail calls on purpose.
[[gnu::weak, gnu::visibility("hidden")]] int injected_error(long number, const Arguments& arguments);

/// Private zeroed memory, or null. `flags` may add MAP_FIXED or MAP_FIXED_NOREPLACE for the address `at`.
inline std::byte* map_anonymous(size_t size, void* at = nullptr, int flags = 0) {
  return call(SYS_mmap, at, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | flags, -1, 0)
      .pointer();
}
inline Result unmap(PageRange range) { return call(SYS_munmap, range.begin, range.size); }
/// Where the kernel lacks MADV_POPULATE_READ and MADV_POPULATE_WRITE, as before Linux 5.14, it has each page touched.
Result advise(PageRange range, int advice);
/// A negative `milliseconds` waits for ever.
inline Result poll(std::span<pollfd> sources, long milliseconds) {
  timespec time{milliseconds / 1000, milliseconds % 1000 * 1'000'000};
  return call(SYS_ppoll, sources.data(), sources.size(), milliseconds >= 0 ? &time : nullptr, nullptr, 0);
}
inline Result rename(const char* from, const char* to) { return call(SYS_renameat, AT_FDCWD, from, AT_FDCWD, to); }

/// Whether eight bytes at `address` can be read. The kernel copies the mask in before it rejects the operation.
inline bool is_readable(uintptr_t address) {
  return address != 0 && raw(SYS_rt_sigprocmask, -1, word(address), 0, sizeof(uint64_t)) == -EINVAL;
}

inline int process_id() { return static_cast<int>(raw(SYS_getpid)); }
inline int thread_id() { return static_cast<int>(raw(SYS_gettid)); }

}  // namespace stanch::sys
