#include "policies/heap/doubt.h"

#include "base/pressure.h"
#include "policies/heap/cursor.h"
#include "policies/heap/sharing.h"
#include "uffd/residency.h"

namespace stanch::doubt {
namespace {

/// The pages that may have been written and then dropped. A cursor has not reached all of an active span. Its newest
/// slots may be untouched, and otherwise are mapped, so that only a kernel that is short of memory would drop them.
PageSet used_pages(const Span& span) {
  const Cursor* cursor = __atomic_load_n(&span.cursor, __ATOMIC_RELAXED);
  if (cursor == nullptr) return span.live_pages();
  const size_t reached = cursor->slots_reached();
  const size_t slots = reached - std::min(reached, pressure::is_tight() ? 0 : Cursor::kBatch);
  return span.live_pages() & PageSet::first(std::min(slots * span.slot_size, span.run.range.size) / kPageSize);
}

}  // namespace

size_t settle(Span& span) {
  Run& run = span.run;
  if (!run.was_shared || run.is_unmapped || run.is_anonymous_again) return 0;
  PageSet cached = maybe_resident_pages(run.range);
  PageSet lost = used_pages(span);
  // The kernel gives no answer for a range that the host has partly unmapped.
  if (run.has_attributes) {
    cached = {};
    PageSet(lost).for_each([&](size_t page) {
      if (span.has_lost(run.range.page(page))) return lost.erase(page);
      if (!maybe_resident_pages(run.range.slice(page, 1)).empty()) cached.insert(page);
    });
  }
  lost = lost - cached;
  if (sharing::make_private(run.range)) {
    cached.for_each([&](size_t page) {
      const int error = sys::advise(run.range.slice(page, 1), MADV_POPULATE_WRITE).error();
      // A page that the host has made read-only cannot be copied, and the kernel may drop it later.
      if (error == EFAULT || (error == EINVAL && run.has_attributes)) lost.insert(page);
    });
  }
  run.was_shared = false;
  if (lost.empty()) return 0;
  run.exempt = run.has_attributes = run.has_lost_pages = true;
  span.is_spent = true;
  lost.for_each_range(run.range, [](PageRange range) {
    sys::raw(SYS_mprotect, sys::word(range.begin), sys::word(range.size), PROT_NONE);
  });
  return lost.count();
}

bool is_lost(const void* address) {
  const Span* span = span_of(address);
  return span != nullptr && span->run.has_lost_pages;
}

}  // namespace stanch::doubt
