#include "policies/heap/sharing.h"

#include "base/child_reset.h"
#include "base/log.h"
#include "base/mutex.h"
#include "base/signals.h"
#include "policies/heap/space.h"
#include "policies/heap/span.h"
#include "uffd/gate.h"
#include "uffd/spill/segment.h"

namespace stanch::sharing {
namespace {

/// Mapping a run privately a second time would discard what was written since the first. Held with signals blocked.
constinit Mutex sharing_mutex{LockRank::kSharing};
constinit log::Once say_no_snapshot;

/// A shared span cannot be released while the lock is held. Any other record may be changing, but stays readable.
Run* shared_run_at(const std::byte* address) {
  Span* span = span_of(address);
  const bool is_shared = span != nullptr && span->run.shared.load(std::memory_order_acquire);
  return is_shared && span->run.range.contains(address) ? &span->run : nullptr;
}

/// Calls `made_private(run)` for each, before it loses its mark.
template <class Visit>
bool remap_shared_runs(PageRange range, Visit made_private) {
  if (counter(Counter::kSharedBytes) == 0) return true;
  const BlockedSignals uninterrupted;
  const Lock lock(sharing_mutex);
  bool complete = true;
  for (std::byte* at = pointer_at(round_down(address_of(range.begin), kBlockSize)); at < range.end();) {
    const Run* first = shared_run_at(at);
    if (first == nullptr) {
      at += kBlockSize;
      continue;
    }
    at = first->range.end();
    for (const Run* next = nullptr;
         at < range.end() && (next = shared_run_at(at)) != nullptr && next->segment == first->segment;)
      at = next->range.end();

    std::byte* const begin = first->range.begin;
    std::byte* const mapped_until = begin + first->segment->map_private({begin, static_cast<size_t>(at - begin)});
    complete = complete && mapped_until == at;
    for (std::byte* done = begin; done < mapped_until;) {
      Run& run = span_of(done)->run;
      done = run.range.end();
      made_private(run);
      count(Counter::kMadePrivateBytes, run.range.size);
      run.unmark_shared();
    }
  }
  return complete;
}

}  // namespace

bool make_private(PageRange range) {
  return remap_shared_runs(range, [](const Run&) {});
}

bool make_all_private() { return make_private(all_heap_addresses()); }

bool is_busy() { return sharing_mutex.is_locked(); }

void bar() {
  sharing_is_barred = true;
  gate::close();
  make_all_private();
  gate::open();
}

bool forget(Run& run) {
  if (!run.shared) return false;
  const BlockedSignals uninterrupted;
  const Lock lock(sharing_mutex);
  return run.unmark_shared();
}

namespace {

/// Maps, privately, the spans that the fork left out because they were still shared, and says so.
void reset_sharing_in_child() {
  new (&sharing_mutex) Mutex(LockRank::kSharing);
  remap_shared_runs(all_heap_addresses(), [](const Run& run) {
    say_no_snapshot(
        "this process was forked behind libc's back, so in leaked memory it may see what its parent wrote after the "
        "fork");
    // The parent is likeliest to write to what is not yet stale.
    if (!run.spilled) sys::advise(run.range, MADV_POPULATE_WRITE);
  });
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetSharing{reset_sharing_in_child};

}  // namespace

}  // namespace stanch::sharing
