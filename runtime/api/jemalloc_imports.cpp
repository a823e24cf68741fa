// What jemalloc calls in place of a few library functions (cmake/Jemalloc.cmake).
//
// Its memory calls go straight to the kernel, because another preload's wrapper could allocate while jemalloc holds its
// locks. Its profiler gets an unwinder only if the host has loaded one.
#include <pthread.h>
#include <algorithm>
#include <atomic>
#include <cerrno>
#include <new>

#include "base/kernel/memory_split.h"
#include "base/random.h"
#include "base/sys.h"
#include "policies/jemalloc.h"
#include "runtime/loader/loaded_objects.h"

namespace stanch {
namespace {

/// jemalloc keeps what it maps, and maps ever more at a time, so there are few.
constinit std::array<PageRange, 512> mapped{};
constinit std::atomic<size_t> mapped_count{0};

/// It gives back whole mappings, and the ends that it trims for alignment.
void forget(PageRange unmapped) {
  for (PageRange& range : std::span(mapped).first(std::min(mapped_count.load(), mapped.size()))) {
    if (range.size < unmapped.size || (range.begin != unmapped.begin && range.end() != unmapped.end())) continue;
    range.begin += range.begin == unmapped.begin ? unmapped.size : 0;
    range.size -= unmapped.size;
  }
}

/// The kernel takes it as a hint, and chooses another address if this one is in use.
long next_address(size_t size) {
  static constinit std::atomic<size_t> used{0};
  const size_t random_start = scramble(address_of(&used)) % (kJemallocAddresses / 2 / kPageSize) * kPageSize;
  return sys::word(kJemallocAddress + (random_start + used.fetch_add(size)) % kJemallocAddresses);
}

/// jemalloc's first two blocks of records stay nearly empty, so a huge page for each would waste 4 MiB of a small
/// container. They are the only mappings that it pads, by a page less than a huge one, in order to align them.
void spare_first_records(PageRange mapping) {
  static constinit std::atomic<int> blocks{0};
  if (mapping.size % kChunkSize == kChunkSize - kPageSize && ++blocks <= 2) sys::advise(mapping, MADV_NOHUGEPAGE);
}

long with_errno(long value) {
  const sys::Result result{value};
  if (result) return value;
  errno = result.error();
  return -1;
}

}  // namespace

bool jemalloc::may_hold(const void* object) {
  const size_t count = mapped_count.load();
  return count > mapped.size() ||
         std::any_of(mapped.begin(), mapped.begin() + count, [&](PageRange range) { return range.contains(object); });
}

extern "C" {

long stanch_for_jemalloc_syscall(long number, long a, long b, long c, long d, long e, long f) {
  return with_errno(sys::raw(number, a, b, c, d, e, f));
}
long stanch_for_jemalloc_mmap(long at, long size, int protection, int flags, int fd, long offset) {
  if (at == 0) at = next_address(static_cast<size_t>(size));
  const sys::Result result{sys::raw(SYS_mmap, at, size, protection, flags, fd, offset)};
  if (result) spare_first_records({result.pointer(), static_cast<size_t>(size)});
  const size_t index = result && (flags & MAP_FIXED) == 0 ? mapped_count++ : mapped.size();
  if (index < mapped.size()) mapped[index] = {result.pointer(), static_cast<size_t>(size)};
  return with_errno(result.value);
}
long stanch_for_jemalloc_munmap(long at, long size) {
  forget({pointer_at(static_cast<uintptr_t>(at)), static_cast<size_t>(size)});
  return with_errno(sys::raw(SYS_munmap, at, size));
}
long stanch_for_jemalloc_madvise(long at, long size, int advice) {
  return with_errno(sys::raw(SYS_madvise, at, size, advice));
}
long stanch_for_jemalloc_mprotect(long at, long size, int protection) {
  return with_errno(sys::raw(SYS_mprotect, at, size, protection));
}

// Our own wrappers of these two would look up libc's, which can allocate. jemalloc asks only for the default kinds.
int stanch_for_jemalloc_pthread_mutex_init(pthread_mutex_t* mutex) { return new (mutex) pthread_mutex_t{}, 0; }
int stanch_for_jemalloc_pthread_cond_init(pthread_cond_t* condition) { return new (condition) pthread_cond_t{}, 0; }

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
