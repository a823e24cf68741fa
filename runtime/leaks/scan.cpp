#include "runtime/leaks/scan.h"

#include <sys/auxv.h>

#include "base/counters.h"
#include "policies/heap/sharing.h"
#include "policies/leaks/marker.h"
#include "policies/leaks/roots.h"
#include "runtime/loader/loaded_objects.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "runtime/stacks/stacks.h"
#include "uffd/parking/monitor.h"

namespace stanch::leaks {
namespace {

struct Job {
  StoppedThread caller;
  int process_id;
  Scan::Body body;
  void* argument;
  Scan::Outcome* outcome;
  void (*before_noting_holders)();
};

/// The loader points into its tables of thread-local storage, never at their start.
bool is_the_loaders(const Object& object) {
  const std::span<const CodeAddress> stack =
      object.tracked ? stacks.frames(object.tracked.record->stack) : std::span<const CodeAddress>();
  return !stack.empty() && stack[0].module() != nullptr && stack[0].module()->bias == getauxval(AT_BASE);
}

void mark_and_report(const StoppedThreads& stopped, void* argument) {
  const Job& job = *static_cast<Job*>(argument);
  Vector<StoppedThread> threads;
  threads.append(stopped.threads);
  if (job.caller.stack_pointer != 0) threads.push_back(job.caller);

  if (job.before_noting_holders != nullptr) job.before_noting_holders();
  const Objects objects(mode_hooks.tracks_objects);
  Vector<Extent> roots;
  if (!objects || threads.failed()) return;
  // In the child of a fork, the stacks of the parent's other threads may hold the only pointers to their objects.
  const bool is_complete = find_roots({threads,
                                       stopped.complete && !process::was_forked(),
                                       {address_of(our_extent().begin), address_of(our_extent().end())},
                                       Objects::covers},
                                      roots) &&
                           stopped.complete;
  roots.push_back(
      {address_of(stopped.registers.data()), address_of(stopped.registers.data() + stopped.registers.size())});
  if (roots.failed() ||
      !Marker({is_the_loaders, job.before_noting_holders != nullptr}).run(objects, roots, is_complete))
    return;

  Vector<SiteTotals> sites;
  objects.for_each([&](const Object& object) {
    if (object.site < sites.size() || sites.resize(object.site + 1))
      sites[object.site][static_cast<size_t>(*object.reach)] += {object.size, 1};
  });
  if (sites.failed()) return;
  job.body({objects, sites, is_complete, job.process_id}, *job.outcome, job.argument);
  job.outcome->finished = true;
}

}  // namespace

int Scan::begin(const Caller& caller, Body body, void* argument) {
  const sys::Result page =
      sys::call(SYS_mmap, nullptr, kPageSize, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  shared_ = Mapping(page.pointer(), kPageSize);
  if (!page) return page.error();
  Job job{{caller.stack_pointer, address_of(__builtin_thread_pointer()), caller.interrupted_at},
          sys::process_id(),
          body,
          argument,
          new (shared_.page(0)) Outcome,
          caller.before_noting_holders};

  const process::AllRecordsLocked locked;
  Monitor::restore_everything();
  if (!sharing::make_all_private()) return ENOMEM;
  const int mode_thread = mode_hooks.prepare_for_scan();
  count(Counter::kScans);
  return snapshot_.take(mode_thread, caller.stack_pointer != 0, caller.is_ending, mark_and_report, &job);
}

}  // namespace stanch::leaks
