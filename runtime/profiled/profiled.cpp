#include "runtime/profiled/profiled.h"

#include <dlfcn.h>

#include "base/counters.h"
#include "base/log.h"
#include "base/options.h"
#include "base/profile/file.h"
#include "base/profile/verdict.h"
#include "policies/aging/aging.h"
#include "runtime/faults/guarding.h"
#include "runtime/profiled/builds.h"
#include "runtime/report/stack_text.h"
#include "runtime/sites/site_table.h"
#include "runtime/sites/stacks.h"

namespace stanch::profiled {
namespace {

using profile::Policy;

/// The profile less its sites.
constinit Immortal<profile::Profile> listed;
constinit bool is_in_use = false;
constinit std::array<const Module*, profile::kMostModules> bound_to{};
constinit std::array<Ring*, Seats::kCount> rings_of_seat{};
constinit std::atomic<size_t> modules_checked{0};

constinit log::Once say_unusable;

void give_up(const profile::Problem& problem) {
  say_unusable(problem.in(options.profile.view()).view(), "; going on without it");
  for (StackTree::Node& node : tree.nodes()) node.ring = 0;
  for (Site& site : sites) {
    site.policy = Policy::kAuto;
    site.is_guarded = false;
  }
}

/// What the shorter stacks that take a site in would do with it.
struct Outer {
  bool routes = false;
  bool guards = false;

  Outer(profile::Profile& profile, std::span<const profile::Frame> stack) {
    for (size_t depth = 1; depth < stack.size(); ++depth) {
      const profile::Site* shorter = profile.find_site(stack.first(depth));
      routes = routes || (shorter != nullptr && judge(*shorter, options.cyclic).policy != Policy::kAuto);
      guards = guards || (shorter != nullptr && shorter->is_guarded);
    }
  }
};

bool adopt(profile::Profile& profile) {
  auto* all = static_cast<Site*>(arena::allocate((profile.sites.size() + 1) * sizeof(Site)));
  if (all == nullptr) return false;
  Vector<StackTree::Entry> entries;
  for (profile::Site site : profile.sites) {
    const Outer outer(profile, profile.stack_of(site));
    site.is_guarded = site.is_guarded || outer.guards;
    const profile::Verdict verdict = judge(site, options.cyclic);
    // A site that needs nothing must still be in the tree if a shorter stack would otherwise take it in.
    if (verdict.policy == Policy::kAuto && !site.is_guarded && !outer.routes) continue;
    if (site.is_guarded) guarding::expect_guarded_sites();
    if (!entries.push_back({profile.stack_of(site), static_cast<uint16_t>(entries.size() + 1)})) return false;
    new (&all[entries.size()])
        Site{site.number, verdict.policy, site.is_guarded, {verdict.capacity, verdict.watch_from, site.largest}};
  }
  if (!tree.build(entries)) return false;
  sites = {all, entries.size() + 1};
  for (StackTree::Node& node : tree.nodes()) node.ring = sites[node.site].policy == Policy::kCyclic ? node.site : 0;
  for (const profile::Module& module : profile.modules) {
    listed->modules.push_back(
        {{}, listed->keep(profile[module.build_id]), listed->keep(profile[module.path]), module.role, module.line});
  }
  return !listed->is_out_of_memory();
}

/// Needs the sites' lock.
void bind_known_modules() {
  for (const Module* module : modules.all()) {
    const profile::Module* same = module->range.size != 0 ? listed->find_build(module->identity.view()) : nullptr;
    const auto index = static_cast<uint16_t>(same != nullptr ? same - listed->modules.begin() : 0);
    if (same != nullptr && bound_to[index] == nullptr) tree.bind(index, *(bound_to[index] = module));
  }
}

void mark_first_frames() {
  tree.for_each_root([](uintptr_t address) {
    for (size_t alias = 0; alias < (address < kPageSize ? stanch_route_filter.size() : 1); alias += kPageSize)
      Routes::mark_special(address + alias);
  });
}

void demote(Site& site, uint64_t touched_past) {
  if (Policy cyclic = Policy::kCyclic; !site.policy.compare_exchange_strong(cyclic, Policy::kAgeSegregated)) return;
  for (StackTree::Node& node : tree.nodes()) {
    if (node.site == &site - sites.data()) node.ring = 0;
  }
  count(Counter::kBrokenBounds);
  log::write(Line("cyclic site ", site.number,
                  " of the profile is demoted to the age-segregated heap: an object was touched more than ",
                  touched_past, " allocations after its own, past its bound. Its buffer held ", site.cyclic.capacity,
                  ", and older objects were overlaid. It allocates at ", brief_stack(stacks.frames(site.stack)).view())
                 .view());
}

}  // namespace

void start() {
  profile::Profile profile;
  listed.construct();
  modules.note_all();
  profile::Problem problem = load(options.profile.c_str(), profile);
  if (!problem) problem = find_other_build(profile);
  if (!problem && profile.modules.empty()) problem = profile::Problem(0, "it is empty");
  if (!problem && !adopt(profile)) problem = profile::Problem(0, Errno{ENOMEM});
  if (problem) return give_up(problem);
  is_in_use = true;
  note_parent();
  bind_known_modules();
  mark_first_frames();
}

Site* find(Frame caller) {
  const StackTree::Node* node = tree.match(caller);
  if (node == StackTree::unbound()) {
    const Lock lock(site_table->mutex());
    size_t depth = 0;
    Walker().visit_frames(caller, [&](const Step& step, Frame) {
      modules.locate(step.return_address);
      return ++depth < profile::kMostFrames;
    });
    bind_known_modules();
    tree.rule_out(caller);
    node = tree.match(caller);
  }
  return node != nullptr && node->site != 0 ? &sites[node->site] : nullptr;
}

void* allocate_cyclic(Site& site, size_t size, size_t alignment, Frame caller) {
  Ring*& rings = rings_of_seat[static_cast<size_t>(this_thread.seat)];
  if (rings == nullptr) rings = static_cast<Ring*>(arena::allocate(sites.size() * sizeof(Ring)));
  if (rings == nullptr) return nullptr;
  this_thread.rings = rings;
  const Ring::Outcome outcome = rings[&site - sites.data()].allocate(site.cyclic, size, alignment);
  if (outcome.object != nullptr && site.stack == StackId::kNone) {
    site.stack = stacks.capture(this_thread.walker, caller, Stacks::kUsualDepth);
    aging::require_keeper();  // For stanch-inspect.
  }
  if (outcome.touched_past != 0) demote(site, outcome.touched_past);
  return outcome.object;
}

void forget_unloaded_code() {
  if (!is_in_use) return;
  const Lock lock(site_table->mutex());
  for (const Module*& module : bound_to) {
    // Another thread may be unloading it, so nothing of it is read.
    dl_find_object found;
    if (module != nullptr && (_dl_find_object(module->start, &found) != 0 || found.dlfo_map_start != module->start))
      module = nullptr;
  }
  tree.unbind([](uint16_t index) { return bound_to[index] != nullptr; });
  mark_first_frames();
}

void check_ownership() {
  if (!is_in_use || modules_checked.exchange(modules.all().size()) == modules.all().size()) return;
  if (const profile::Problem problem = find_other_owner(*listed)) give_up(problem);
}

void finish() {
  if (!is_in_use) return;
  for (size_t index = 1; this_thread.rings != nullptr && index < sites.size(); ++index) {
    Lookout* lookout = this_thread.rings[index].lookout();
    if (const uint64_t touched_past = lookout != nullptr ? lookout->look_now() : 0) demote(sites[index], touched_past);
  }
  check_ownership();
}

void reset_in_child() {
  if (!is_in_use) return;
  for (Ring* rings : rings_of_seat) {
    for (Ring& ring : std::span(rings, rings != nullptr ? sites.size() : 0)) {
      if (ring.lookout() != nullptr) ring.lookout()->part_from_parent();
      ring.forget_lookout();
    }
  }
  for (Site& site : sites) site.cyclic.lookouts = 0;
}

}  // namespace stanch::profiled
