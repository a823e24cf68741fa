// Calls by which the host maps, unmaps and moves pages.
#include "runtime/host/mappings.h"

#include <sys/shm.h>
#include <cstdarg>

#include "base/libc.h"
#include "base/log.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/host/anonymous.h"
#include "runtime/host/precautions.h"
#include "runtime/host/syscall.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "runtime/scripts/scripts.h"
#include "runtime/sites/site_table.h"
#include "uffd/pause/pause.h"

namespace stanch {
namespace {

/// Anything larger is likely a reservation, or a heap that its runtime manages page by page.
constexpr size_t kLargestPlain = 64 * kMiB;

bool routes_mappings() { return process::is_routing() && !mode_hooks.tracks_objects; }

/// The pages that the kernel would take the arguments for, or none.
PageRange pages_of(const void* start, size_t size) {
  const bool is_valid =
      address_of(start) % kPageSize == 0 && size < cpu::kEndOfUserSpace && address_of(start) < cpu::kEndOfUserSpace;
  return is_valid ? PageRange::covering(start, size) : PageRange();
}

void do_chores() {
  process::take_readings();
  log::flush();
  keeper_thread::attend();
  Pause::offer();
}

bool is_mapped_for_host(const void* address) {
  const Span* span = span_of(address);
  return span != nullptr && span->mapped != nullptr;
}

/// Whether the arguments of mmap ask for memory that a promoted site may get from our heap.
bool is_plain_memory(const void* at, size_t size, int protection, int flags) {
  return at == nullptr && size - 1 < kLargestPlain && protection == (PROT_READ | PROT_WRITE) &&
         (flags & ~MAP_NORESERVE) == (MAP_PRIVATE | MAP_ANONYMOUS) && routes_mappings();
}

/// Null if it is the kernel's to map.
void* map_for_site(size_t size, StackFrame caller) {
  const Inside inside;
  size = round_up(size, kPageSize);
  if (inside) keeper_thread::prepare_for(size);
  if (inside && options.scripts) scripts::attend(caller);
  // Only the kernel locks a new mapping as mlockall asks.
  Pool* pool = inside && !is_all_memory_locked() ? site_table->pool_for_mapping(caller, size) : nullptr;
  void* memory = pool != nullptr ? heap->map(*pool, size) : nullptr;
  if (memory == nullptr) return nullptr;
  count(Counter::kMappedBytes, size);
  do_chores();
  return memory;
}

void after_mapping_plain_memory(void* start, size_t size, StackFrame caller) {
  const Inside inside;
  if (!inside) return;
  site_table->note_mapping(caller, pages_of(start, size));
  do_chores();
}

}  // namespace

void after_mapping_over(const void* start, size_t size) {
  const PageRange range = pages_of(start, size);
  if (const Inside inside; inside && may_hold_ours(range)) heap->note_mapped_over(range);
}

bool before_unmapping(const void* start, size_t size) {
  scripts::before_unmapping(pages_of(start, size));
  if (is_mapped_for_host(start)) {
    if (const Inside inside; inside && heap->trim_newest_mapping(pages_of(start, size))) return true;
  }
  before_removing_pages(start, size);
  return false;
}

void after_unmapping(const void* start, size_t size) {
  const Inside inside;
  if (!inside || !routes_mappings()) return;
  const PageRange range = pages_of(start, size);
  if (may_hold_ours(range)) heap->note_unmapped(range);
  site_table->note_unmapping(range);
}

bool Remapping::prepare() const {
  const PageRange source = pages_of(start, size);
  const bool must_move = (flags & (MREMAP_FIXED | MREMAP_DONTUNMAP)) != 0;
  if ((flags & MREMAP_FIXED) != 0) before_changing_pages(target, new_size);
  const bool is_ours = source.size != 0 && span_of(start) != nullptr && span_of(source.end() - 1) != nullptr;
  if (!is_ours || (!must_move && new_size <= source.size)) {
    // With no size, the call would make a second view of a shared span.
    before_changing_pages(start, std::max<size_t>(size, 1));
    return true;
  }
  // The kernel moves or extends only one mapping, and a spill file's would go on showing blocks that we give to others.
  // Copying would lose another thread's writes, which a program may rely on where it does not let the pages move.
  if ((flags & MREMAP_MAYMOVE) == 0 && !libc::is_single_threaded()) return false;
  const bool has_attributes = may_have_attributes(source);
  before_changing_pages(start, size);
  return make_one_anonymous_mapping(source, has_attributes);
}

void Remapping::note_success(const void* result) const {
  if ((flags & MREMAP_FIXED) != 0) after_mapping_over(target, new_size);
  const size_t kept = result == start ? round_up(new_size, kPageSize) : 0;
  if ((flags & MREMAP_DONTUNMAP) == 0 && kept < size)
    after_unmapping(static_cast<std::byte*>(start) + kept, size - kept);
}

STANCH_EXPORT void* mmap(void* at, size_t size, int protection, int flags, int fd, off_t offset) noexcept {
  if ((flags & MAP_FIXED) != 0) before_changing_pages(at, size);
  if (offset != 0 || !is_plain_memory(at, size, protection, flags)) {
    // A heap that is out of our reach may be all that grows, and its program may seldom call malloc.
    if ((flags & MAP_ANONYMOUS) != 0 && routes_mappings()) {
      if (const Inside inside; inside) do_chores();
    }
    void* memory = next().mmap(at, size, protection, flags, fd, offset);
    if ((flags & MAP_FIXED) != 0 && memory != MAP_FAILED) after_mapping_over(at, size);
    return memory;
  }
  const StackFrame caller = StackFrame::calling(__builtin_frame_address(0));
  if (void* ours = map_for_site(size, caller)) return ours;
  void* memory = next().mmap(at, size, protection, flags, fd, offset);
  if (memory != MAP_FAILED) after_mapping_plain_memory(memory, size, caller);
  return memory;
}
STANCH_EXPORT __attribute__((alias("mmap"))) void* mmap64(void*, size_t, int, int, int, off_t) noexcept;

STANCH_EXPORT int munmap(void* start, size_t size) noexcept {
  if (before_unmapping(start, size)) return 0;
  const int result = next().munmap(start, size);
  if (result == 0) after_unmapping(start, size);
  return result;
}

STANCH_EXPORT int remap_file_pages(void* start, size_t size, int protection, size_t offset, int flags) noexcept {
  return static_cast<int>(
      stanch_syscall(SYS_remap_file_pages, sys::word(start), sys::word(size), protection, sys::word(offset), flags, 0));
}

STANCH_EXPORT void* shmat(int segment, const void* at, int flags) noexcept {
  return pointer_at(static_cast<uintptr_t>(stanch_syscall(SYS_shmat, segment, sys::word(at), flags, 0, 0, 0)));
}

STANCH_EXPORT void* mremap(void* start, size_t size, size_t new_size, int flags, ...) noexcept {
  va_list list;
  va_start(list, flags);
  void* target = (flags & (MREMAP_FIXED | MREMAP_DONTUNMAP)) != 0 ? va_arg(list, void*) : nullptr;
  va_end(list);
  const Remapping remapping{start, size, new_size, flags, target};
  if (!remapping.prepare()) return errno = ENOMEM, MAP_FAILED;
  void* result = next().mremap(start, size, new_size, flags, target);
  if (result != MAP_FAILED) remapping.note_success(result);
  return result;
}

}  // namespace stanch
