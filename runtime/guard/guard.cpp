#include "runtime/guard/guard.h"

#include <sys/resource.h>

#include "base/kernel/proc.h"
#include "base/options.h"
#include "runtime/errors/error_stack.h"
#include "runtime/errors/errors.h"
#include "runtime/process/process.h"
#include "runtime/process/thread_state.h"
#include "runtime/profile/routed_sites.h"
#include "runtime/signals/actions.h"
#include "runtime/stacks/stacks.h"

namespace stanch::guard {
namespace {

constexpr size_t kMostRandomObjects = 64;
/// Past this, a guarded site is one that leaks, and is left to the heap that can spill it.
constexpr size_t kMostEnforcedObjects = 100'000;

constinit bool has_checker = false;
constinit bool takes_every_object = false;
constinit std::atomic<Time> next_random{Time{}};

Checker::Limits limits() {
  if (!takes_every_object && !profile::has_guarded_sites)
    return {kMostRandomObjects, {256 * kKiB, kMiB, kMostRandomObjects}};
  // Two mappings each, within a quarter of what a process may have.
  const size_t guarded = std::min<size_t>(proc::number("/proc/sys/vm/max_map_count").value_or(65530) / 8, 32768);
  return {guarded, takes_every_object ? Quarantine::Limits{32 * kMiB, 64 * kMiB, SIZE_MAX}
                                      : Quarantine::Limits{2 * kMiB, 16 * kMiB, 4096}};
}

void report_all(const Checker::Findings& findings, StackId stack, const void* freed) {
  if (findings.empty()) return;
  error_stack::enter([&] {
    for (const Incident& incident : findings) {
      // Damage to an object that was leaving quarantine has nothing to do with this call.
      const bool is_of_this_call =
          incident.kind != Incident::Kind::kDamage || incident.object.begin == address_of(freed);
      errors::report(incident, is_of_this_call ? stack : StackId::kNone);
    }
  });
}

bool is_address_space_limited() {
  rlimit limit{};
  return !sys::call(SYS_prlimit64, 0, RLIMIT_AS, nullptr, &limit) || limit.rlim_cur != RLIM_INFINITY;
}

}  // namespace

void prepare_for_every_object() { takes_every_object = true; }

Allocation allocate(size_t size, size_t alignment, Family family, StackFrame caller, Checker::Guard guard) {
  const StackId stack = stacks.capture(this_thread.walker, caller, Stacks::kUsualDepth);
  Placed placed;
  {
    const Lock lock(tracked_mutex);
    if (!std::exchange(has_checker, true)) checker.construct(limits());
    if (takes_every_object || checker->live_objects() < kMostEnforcedObjects)
      placed = checker->allocate(size, alignment, family, stack, guard);
  }
  return placed.cleared();
}

Allocation allocate_at_random(size_t size, size_t alignment, StackFrame caller) {
  if (options.guard_interval() == 0ns) return {};
  const Time time = this_thread.sampler.last_ordinary_draw();
  if (time < next_random.load(std::memory_order_relaxed) || size >= kPageSize || alignment > 16) return {};
  // A short run gets a few too, but not while it starts.
  const Duration age = time - process::started();
  next_random = time + std::min(age / 4 + 1ms, options.guard_interval());
  if (age < 5ms || !signals::owns(SIGSEGV)) return {};
  if ((has_checker && checker->guarded_objects() >= kMostRandomObjects) || is_address_space_limited()) return {};
  return allocate(size, alignment, Family::kMalloc, caller, Checker::Guard::kOrNothing);
}

void free(void* object, Family family, StackFrame caller) {
  const StackId stack = stacks.capture(this_thread.walker, caller, Stacks::kUsualDepth);
  Checker::Findings findings;
  {
    const Lock lock(tracked_mutex);
    checker->free(object, family, stack, findings);
    for (const Incident& incident : findings) {
      if (incident.kind == Incident::Kind::kDamage) checker->suspect(incident.object.allocated);
    }
  }
  report_all(findings, stack, object);
}

void report(const Incident& incident, StackFrame caller) {
  const StackId stack = stacks.capture(this_thread.walker, caller, Stacks::kUsualDepth);
  error_stack::enter([&] { errors::report(incident, stack); });
}

void patrol() {
  for (std::byte* from = has_checker ? pointer_at(heap_range.base) : nullptr; from != nullptr;) {
    Checker::Findings findings;
    {
      const Lock lock(tracked_mutex);
      from = checker->patrol(from, findings);
    }
    report_all(findings, StackId::kNone, nullptr);
  }
}

}  // namespace stanch::guard
