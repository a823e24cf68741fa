// Calls by which the host takes charge of pages that it got from us.
#include <linux/userfaultfd.h>

#include <cstdarg>

#include "policies/aging/aging.h"
#include "policies/heap/sharing.h"
#include "runtime/host/anonymous.h"
#include "runtime/host/precautions.h"
#include "runtime/host/syscall.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "runtime/sites/site_table.h"
#include "uffd/parking/monitor.h"
#include "uffd/snapshot.h"

namespace stanch {
namespace {

constinit std::atomic<int> locked_process{0};  ///< After mlockall. A child does not inherit the lock.

/// Returns whether a file may be mapped in the range.
bool exempt(const void* start, size_t size, std::atomic<bool> Run::*flag = &Run::exempt) {
  if (mode_hooks.traps_accesses) {
    mode_hooks.notify(ModeHooks::Event::kChangingPageRights);
    mode_hooks.stop_trapping(start, size);
  }
  const PageRange range = PageRange::covering(start, size);
  if (size == 0 || size > kTiB || !may_hold_ours(range)) return false;
  const Inside inside;
  if (!inside) return false;
  const Heap::Exemption found = heap->exempt(range, flag);
  if (found.holds_slabs) mode_hooks.notify(ModeHooks::Event::kSlabsExempted);
  if (!found.claimed && !found.file_backed) return false;
  gate::close();
  if (found.claimed) Monitor::restore_everything();
  sharing::make_private(range);
  gate::open();
  return heap->exempt(range, flag).file_backed;
}

/// A site whose pages the host manages would gain nothing from our heap.
void note_managed(const void* start, size_t size) {
  if (const Inside inside; inside) site_table->note_managed_pages(PageRange::covering(start, size));
}

/// For a call after which the pages are no longer plain memory.
bool exempt_for_good(const void* start, size_t size) {
  const bool file_backed = exempt(start, size);
  const PageRange range = PageRange::covering(start, size);
  if (const Inside inside; inside && size - 1 < kTiB && may_hold_ours(range)) heap->exempt(range, &Run::has_attributes);
  return file_backed;
}

/// For a call that sets a protection, a lock or lasting advice, or that puts another mapping there.
bool exempt_with_attributes(const void* start, size_t size) {
  note_managed(start, size);
  return exempt_for_good(start, size);
}

/// Whether the kernel would accept the range, and all of it is ours to remap.
bool is_whole_pages_of_ours(const void* start, size_t size) {
  return address_of(start) % kPageSize == 0 && span_of(start) != nullptr &&
         span_of(static_cast<const std::byte*>(start) + size - 1) != nullptr;
}

}  // namespace

bool may_have_attributes(PageRange range) {
  bool found = false;
  for (uintptr_t at = round_down(address_of(range.begin), kBlockSize); at < address_of(range.end()); at += kBlockSize) {
    const Span* span = span_of(pointer_at(at));
    found = found || (span != nullptr && span->run.has_attributes);
  }
  return found;
}

void before_removing_pages(const void* start, size_t size) { exempt_for_good(start, size); }

void before_changing_pages(const void* start, size_t size) { exempt_with_attributes(start, size); }

void before_shared_futex(const void* start, size_t size) {
  if (const Span* span = span_of(start);
      span != nullptr && span->use == Span::Use::kHeap && (!span->run.stays_private || span->run.shared))
    exempt(start, size, &Run::stays_private);
}

void before_advice(void* start, size_t size, int advice) {
  switch (advice) {
    case MADV_NORMAL:
    case MADV_RANDOM:
    case MADV_SEQUENTIAL:
    case MADV_WILLNEED:
    case MADV_COLD:
    case MADV_PAGEOUT:
    case MADV_POPULATE_READ:
    case MADV_POPULATE_WRITE:
    case MADV_NOHUGEPAGE:
      return;  // Hints, which change nothing that the host can read.
    case MADV_HUGEPAGE:
      note_managed(start, size);
      exempt(start, size, &Run::may_be_huge);
      return;
    case MADV_DONTFORK:
    case MADV_WIPEONFORK:
      Snapshot::note_hidden_memory();
      break;
    default:
      break;
  }
  const bool zeroes = advice == MADV_DONTNEED || advice == MADV_DONTNEED_LOCKED || advice == MADV_FREE;
  if (zeroes) note_managed(start, size);
  if (!(zeroes ? exempt(start, size) : exempt_with_attributes(start, size)) || !is_whole_pages_of_ours(start, size))
    return;
  const PageRange range = PageRange::covering(start, size);
  // The kernel refuses the plain advice on locked pages, which must then keep their bytes.
  if (zeroes && advice != MADV_DONTNEED_LOCKED &&
      sys::call(SYS_msync, start, range.size, MS_INVALIDATE).error() == EBUSY)
    return;
  if (zeroes || advice == MADV_WIPEONFORK)
    make_anonymous(range, zeroes ? Contents::kZeros : Contents::kSame, may_have_attributes(range));
}

void before_ioctl(unsigned long command, const void* argument) {
  const auto* request = static_cast<const uffdio_register*>(argument);
  if (static_cast<uint32_t>(command) != UFFDIO_REGISTER || !sys::is_readable(address_of(request)) ||
      !sys::is_readable(address_of(&request->range.len)))
    return;
  const PageRange range{pointer_at(request->range.start), request->range.len};
  // The kernel registers no file on a disk, and a registration is lost with the mapping.
  if (exempt_with_attributes(range.begin, range.size) && range.size % kPageSize == 0 &&
      is_whole_pages_of_ours(range.begin, range.size))
    make_anonymous(range, Contents::kSame, true);
}

bool is_all_memory_locked() { return locked_process != 0 && locked_process == sys::process_id(); }

void note_all_memory_locked(bool locked) {
  const Inside inside;
  if (!inside || !process::may_stop_keeper()) return;
  if ((locked_process.exchange(locked ? sys::process_id() : 0) == sys::process_id()) == locked) return;
  locked ? aging::suspend("the program has locked all its memory") : aging::resume();
}

STANCH_EXPORT int mprotect(void* start, size_t size, int protection) noexcept {
  const bool file_backed = exempt_with_attributes(start, size);
  const int result = next().mprotect(start, size, protection);
  // The spill directory may be mounted noexec.
  if (result == 0 || !file_backed || errno != EACCES || !is_whole_pages_of_ours(start, size)) return result;
  make_anonymous(PageRange::covering(start, size), Contents::kSame, true);
  return next().mprotect(start, size, protection);
}

STANCH_EXPORT int pkey_mprotect(void* start, size_t size, int protection, int key) noexcept {
  exempt_with_attributes(start, size);
  return next().pkey_mprotect(start, size, protection, key);
}

STANCH_EXPORT int madvise(void* start, size_t size, int advice) noexcept {
  before_advice(start, size, advice);
  return next().madvise(start, size, advice);
}

STANCH_EXPORT int ioctl(int fd, unsigned long command, ...) noexcept {
  va_list list;
  va_start(list, command);
  void* argument = va_arg(list, void*);
  va_end(list);
  before_ioctl(command, argument);
  return next().ioctl(fd, command, argument);
}

STANCH_EXPORT int mlock(const void* start, size_t size) noexcept {
  exempt_with_attributes(start, size);
  return next().mlock(start, size);
}

STANCH_EXPORT int mlock2(const void* start, size_t size, unsigned flags) noexcept {
  exempt_with_attributes(start, size);
  return next().mlock2(start, size, flags);
}

STANCH_EXPORT int mlockall(int flags) noexcept {
  return static_cast<int>(stanch_syscall(SYS_mlockall, flags, 0, 0, 0, 0, 0));
}
STANCH_EXPORT int munlockall() noexcept { return static_cast<int>(stanch_syscall(SYS_munlockall, 0, 0, 0, 0, 0, 0)); }

/// The kernel writes to a thread's record as it exits, when it no longer waits for a userfaultfd.
STANCH_EXPORT int pthread_attr_setstack(pthread_attr_t* attributes, void* stack, size_t size) noexcept {
  stack = mode_hooks.place_stack(stack);
  note_managed(stack, size);
  exempt(stack, size);
  return next().pthread_attr_setstack(attributes, stack, size);
}

}  // namespace stanch
