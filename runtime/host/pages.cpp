// Calls by which the host takes charge of pages that it got from us.
#include <linux/userfaultfd.h>

#include <sys/uio.h>
#include <cstdarg>

#include "policies/heap/sharing.h"
#include "policies/keeper/keeper_thread.h"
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

constexpr int kInstallGuard = 102;
constexpr int kRemoveGuard = 103;
constexpr int kCollapse = 25;

/// Empty if the kernel could not take the arguments for pages of ours.
PageRange our_pages(const void* start, size_t size) {
  const PageRange range = PageRange::covering(start, size);
  return size - 1 < 64 * kTiB && may_hold_ours(range) ? range : PageRange();
}

/// Takes the spans out of the keeper's hands, with every page in place and private.
void exempt(const void* start, size_t size, std::atomic<bool> Run::*flag = &Run::exempt) {
  if (mode_hooks.traps_accesses) {
    mode_hooks.notify(ModeHooks::Event::kChangingPageRights);
    mode_hooks.stop_trapping(start, size);
  }
  const PageRange range = our_pages(start, size);
  if (range.size == 0) return;
  const Inside inside;
  const Heap::Exemption found = inside ? heap->exempt(range, flag) : Heap::exempt_unlocked(range, flag);
  if (found.holds_slabs && inside) mode_hooks.notify(ModeHooks::Event::kSlabsExempted);
  if (!found.claimed && !found.file_backed) return;
  gate::close();
  if (found.claimed) Monitor::restore_everything();
  sharing::make_private(range);
  gate::open();
}

/// A site whose pages the host manages would gain nothing from our heap.
void note_managed(const void* start, size_t size, SiteTable::Management how = SiteTable::Management::kChanges) {
  if (const Inside inside; inside) site_table->note_managed_pages(PageRange::covering(start, size), how);
}

/// For a call that sets a protection, a lock or lasting advice, or that unmaps or replaces the pages.
void note_attributes(const void* start, size_t size) {
  Heap::exempt_unlocked(our_pages(start, size), &Run::has_attributes);
}

bool is_hint(int advice) {
  constexpr std::array kHints{MADV_NORMAL,  MADV_RANDOM,        MADV_SEQUENTIAL,     MADV_WILLNEED,   MADV_COLD,
                              MADV_PAGEOUT, MADV_POPULATE_READ, MADV_POPULATE_WRITE, MADV_NOHUGEPAGE, kCollapse};
  return std::ranges::count(kHints, advice) != 0;
}

/// Whether the advice does to a private mapping of a file what it does to anonymous memory.
bool is_blind_to_files(int advice) {
  constexpr std::array kBlind{MADV_DONTFORK, MADV_DOFORK,    MADV_KEEPONFORK, MADV_DONTDUMP,
                              MADV_DODUMP,   MADV_MERGEABLE, MADV_UNMERGEABLE};
  return std::ranges::count(kBlind, advice) != 0;
}

std::optional<long> before_zeroing(PageRange range, int advice) {
  note_managed(range.begin, range.size, SiteTable::Management::kPurges);
  exempt(range.begin, range.size);
  if (!may_map_file(range)) return std::nullopt;
  // The kernel refuses the plain advice at the first locked page, which must then keep its bytes.
  if (advice != MADV_DONTNEED_LOCKED && sys::call(SYS_msync, range.begin, range.size, MS_INVALIDATE).error() == EBUSY)
    return -EINVAL;
  const Zeroing zeroing = prepare_to_zero(range);
  if (zeroing == Zeroing::kLeftToKernel) return std::nullopt;
  return zeroing == Zeroing::kDone ? 0 : -EAGAIN;
}

}  // namespace

bool may_have_attributes(PageRange range) {
  bool found = false;
  for_each_span_in(range, [&](const Span& span) { found = found || span.run.has_attributes; });
  return found;
}

void before_removing_pages(const void* start, size_t size) {
  exempt(start, size);
  note_attributes(start, size);
}

void before_changing_pages(const void* start, size_t size) {
  note_managed(start, size);
  before_removing_pages(start, size);
}

bool before_needing_anonymous_pages(const void* start, size_t size) {
  note_managed(start, size);
  exempt(start, size);
  const bool is_anonymous = address_of(start) % kPageSize != 0 || make_anonymous(our_pages(start, size));
  note_attributes(start, size);
  return is_anonymous;
}

void before_shared_futex(const void* start, size_t size) {
  if (const Span* span = span_of(start);
      span != nullptr && span->use == Span::Use::kHeap && (!span->run.stays_private || span->run.shared))
    exempt(start, size, &Run::stays_private);
}

std::optional<long> before_advice(void* start, size_t size, int advice) {
  if (is_hint(advice) || address_of(start) % kPageSize != 0 || size - 1 >= 64 * kTiB) return std::nullopt;
  if (advice == MADV_DONTNEED || advice == MADV_DONTNEED_LOCKED || advice == MADV_FREE)
    return before_zeroing(PageRange::covering(start, size), advice);
  if (advice == MADV_DONTFORK || advice == MADV_WIPEONFORK) Snapshot::note_hidden_memory();
  if (advice == MADV_HUGEPAGE) {
    note_managed(start, size);
    exempt(start, size, &Run::may_be_huge);
  } else if (is_blind_to_files(advice) || advice == kRemoveGuard || our_pages(start, size).size == 0) {
    before_changing_pages(start, size);
  } else if (sys::raw(SYS_madvise, sys::word(start), 0, advice) == 0 && !before_needing_anonymous_pages(start, size)) {
    // The empty call fails for advice that the kernel does not know. A guard discards the bytes, so it needs no pause.
    if (advice != kInstallGuard) return -EAGAIN;
    if (const std::optional<long> result = before_zeroing(PageRange::covering(start, size), advice)) return result;
  }
  return std::nullopt;
}

long advise_process(int process, const iovec* ranges, size_t count, int advice, unsigned flags) {
  const auto ask = [&](size_t first_ranges) {
    return sys::raw(SYS_process_madvise, process, sys::word(ranges), sys::word(first_ranges), advice, flags);
  };
  // The kernel takes more than a hint only for the caller's own process, and checks that even with no ranges.
  if (is_hint(advice) || count == 0 || count > UIO_MAXIOV || ask(0) != 0 || !sys::is_readable(address_of(ranges)) ||
      !sys::is_readable(address_of(&ranges[count - 1].iov_len)))
    return ask(count);
  long advised = 0;
  for (const iovec& range : std::span(ranges, count)) {
    const std::optional<long> ours = before_advice(range.iov_base, range.iov_len, advice);
    const long result = ours ? *ours : sys::raw(SYS_process_madvise, process, sys::word(&range), 1, advice, flags);
    if (result < 0) return advised != 0 ? advised : result;
    advised += sys::word(range.iov_len);
  }
  return advised;
}

void before_protecting(const void* start, size_t size, int protection) {
  // The spill directory may be mounted noexec. If the pages stay a file's, it is the kernel that refuses.
  if ((protection & PROT_EXEC) != 0) before_needing_anonymous_pages(start, size);
  before_changing_pages(start, size);
}

bool before_ioctl(unsigned long command, const void* argument) {
  const auto* request = static_cast<const uffdio_register*>(argument);
  if (static_cast<uint32_t>(command) != UFFDIO_REGISTER || !sys::is_readable(address_of(request)) ||
      !sys::is_readable(address_of(&request->range.len)))
    return true;
  // The kernel registers no file on a disk, and a registration is lost with the mapping.
  return before_needing_anonymous_pages(pointer_at(request->range.start), request->range.len);
}

bool is_all_memory_locked() { return locked_process != 0 && locked_process == sys::process_id(); }

void note_all_memory_locked(bool locked) {
  const Inside inside;
  if (!inside || !process::may_stop_keeper()) return;
  if ((locked_process.exchange(locked ? sys::process_id() : 0) == sys::process_id()) == locked) return;
  locked ? keeper_thread::suspend("the program has locked all its memory") : keeper_thread::resume();
}

STANCH_EXPORT int mprotect(void* start, size_t size, int protection) noexcept {
  before_protecting(start, size, protection);
  return next().mprotect(start, size, protection);
}

STANCH_EXPORT int pkey_mprotect(void* start, size_t size, int protection, int key) noexcept {
  if (key == -1) return mprotect(start, size, protection);
  return static_cast<int>(stanch_syscall(SYS_pkey_mprotect, sys::word(start), sys::word(size), protection, key, 0, 0));
}

STANCH_EXPORT int madvise(void* start, size_t size, int advice) noexcept {
  const std::optional<long> ours = before_advice(start, size, advice);
  return ours ? static_cast<int>(stanch_syscall_result(*ours)) : next().madvise(start, size, advice);
}

STANCH_EXPORT int posix_madvise(void* start, size_t size, int advice) noexcept {
  // libc ignores this one, which POSIX does not allow to lose bytes, and passes every other value to the kernel.
  if (advice == POSIX_MADV_DONTNEED) return 0;
  const std::optional<long> ours = before_advice(start, size, advice);
  return sys::Result{ours ? *ours : sys::raw(SYS_madvise, sys::word(start), sys::word(size), advice)}.error();
}

STANCH_EXPORT ssize_t process_madvise(int process, const iovec* ranges, size_t count, int advice,
                                      unsigned flags) noexcept {
  return stanch_syscall_result(advise_process(process, ranges, count, advice, flags));
}

STANCH_EXPORT int mseal(void* start, size_t size, unsigned long flags) noexcept {
  return static_cast<int>(stanch_syscall(kSealCall, sys::word(start), sys::word(size), sys::word(flags), 0, 0, 0));
}

STANCH_EXPORT int ioctl(int fd, unsigned long command, ...) noexcept {
  va_list list;
  va_start(list, command);
  void* argument = va_arg(list, void*);
  va_end(list);
  return before_ioctl(command, argument) ? next().ioctl(fd, command, argument) : (errno = ENOMEM, -1);
}

STANCH_EXPORT int mlock(const void* start, size_t size) noexcept {
  before_changing_pages(start, size);
  return next().mlock(start, size);
}

STANCH_EXPORT int mlock2(const void* start, size_t size, unsigned flags) noexcept {
  before_changing_pages(start, size);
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
