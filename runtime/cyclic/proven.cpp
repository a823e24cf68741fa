#include "runtime/cyclic/proven.h"

#include "base/log.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/sites/site_table.h"
#include "runtime/stacks/stack_text.h"
#include "runtime/stacks/stacks.h"

namespace stanch::cyclic {
namespace {

constinit std::atomic<bool> stalled{false};

template <class Visit>
void for_each_proven_pool(Visit visit) {
  for (const profile::RoutedSite& site : profile::routed_sites) {
    if (site.proven != nullptr) site.proven->for_each_pool(visit);
  }
}

/// Objects in use come and go. A site that keeps most of its buffer, and more at each scan, has a reachable leak.
void demote_if_keeping(profile::RoutedSite& site) {
  constexpr unsigned kRisesToDemote = 3;
  ProvenSite& proven = *site.proven;
  uint64_t examined = 0;
  uint64_t kept = 0;
  proven.for_each_pool([&](Pool& pool) {
    examined += std::exchange(pool.losses.examined_bytes, 0);
    kept += std::exchange(pool.losses.used_bytes, 0);
  });
  if (kept < kMiB || kept * 2 < examined) proven.rises = 0;
  if (kept > proven.most_kept && kept >= kMiB && kept * 2 >= examined) ++proven.rises;
  proven.most_kept = std::max(proven.most_kept, kept);
  if (profile::Policy cyclic = profile::Policy::kCyclic;
      proven.rises < kRisesToDemote || !site.policy.compare_exchange_strong(cyclic, profile::Policy::kAgeSegregated))
    return;

  proven.for_each_pool([](Pool& pool) { heap->let_buffer_age(pool); });
  count(Counter::kBrokenBounds);
  log::write(Line("cyclic site ", site.number,
                  " of the profile is demoted to the age-segregated heap: the program still points to ", kept / kKiB,
                  " KiB of its old objects. None was overlaid. It allocates at ",
                  brief_stack(stacks.frames(site.stack)).view())
                 .view());
}

}  // namespace

Pool* proven_pool(profile::RoutedSite& site, size_t size, size_t alignment, StackFrame caller) {
  if (site.cyclic.take_early_object()) return nullptr;
  std::atomic<Pool*>& entry = site.proven->pools[alignment > 16 ? 1 : 0][site_class(size)];
  if (Pool* pool = entry.load(std::memory_order_acquire)) return pool;

  Pool* pool = arena::create<Pool>(site_class(size), false);
  if (pool == nullptr || !site_table->enrol(*pool)) return arena::destroy(pool), nullptr;
  pool->site_id = site.id_in_reports();
  pool->promoted = true;

  pool->losses.is_cyclic = true;
  pool->losses.spared_age = site.cyclic.capacity;
  if (site.stack == StackId::kNone) site.stack = stacks.capture(this_thread.walker, caller, Stacks::kTemplateDepth);
  keeper_thread::require_keeper();
  Pool* present = nullptr;
  if (entry.compare_exchange_strong(present, pool)) return pool;
  arena::destroy(pool);
  return present;
}

uint64_t reuse_lost_slots(const proof::Findings& findings) {
  uint64_t bytes = 0;
  stalled = false;
  for_each_proven_pool([](Pool& pool) { heap->trim_buffer(pool); });
  findings.for_each([&](const proof::Finding& finding) {
    Losses& losses = finding.pool->losses;
    if (!losses.is_cyclic) return;
    losses.examined_bytes += (finding.lost_objects + finding.kept_objects) * finding.object_size;
    losses.used_bytes += finding.kept_objects * finding.object_size;
    bytes += finding.lost_objects * finding.object_size;
    count(Counter::kSkippedSlots, finding.kept_objects);
    if (finding.lost_objects != 0) heap->reuse_lost(finding.span, finding.lost_slots());
  });
  count(Counter::kLaps);
  for (profile::RoutedSite& site : profile::routed_sites) {
    if (site.proven != nullptr) demote_if_keeping(site);
  }
  return bytes;
}

void let_all_age() {
  for_each_proven_pool([](Pool& pool) { heap->let_buffer_age(pool); });
}

void note_stall() {
  stalled = true;
  let_all_age();
}

bool is_stalled() { return stalled; }

}  // namespace stanch::cyclic
