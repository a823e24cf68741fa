#include "runtime/profile/routed_sites.h"

#include <dlfcn.h>

#include "base/libc.h"
#include "base/log.h"
#include "base/options.h"
#include "base/profile/file.h"
#include "base/profile/pooling.h"
#include "base/profile/verdict.h"
#include "runtime/profile/builds.h"
#include "runtime/sites/site_table.h"

namespace stanch::profile {
namespace {

/// The profile less its sites.
constinit Immortal<Profile> listed;
constinit bool is_in_use = false;
constinit std::array<const stanch::Module*, kMostModules> bound_to{};
constinit std::atomic<size_t> modules_checked{0};

constinit log::Once say_unusable;

void give_up(const Problem& problem) {
  say_unusable(problem.in(options.profile.view()).view(), "; going on without it");
  for (StackTree::Node& node : tree.nodes()) node.ring = 0;
  for (RoutedSite& site : routed_sites) {
    site.policy = Policy::kAuto;
    site.is_guarded = false;
  }
}

/// What the shorter stacks that take a site in would do with it.
struct Outer {
  bool routes = false;
  bool guards = false;

  Outer(Profile& profile, std::span<const ReturnAddress> stack) {
    for (size_t depth = 1; depth < stack.size(); ++depth) {
      const Site* shorter = profile.find_site(stack.first(depth));
      routes = routes || (shorter != nullptr && judge(*shorter, options.cyclic).policy != Policy::kAuto);
      guards = guards || (shorter != nullptr && shorter->is_guarded);
    }
  }
};

bool adopt(Profile& profile) {
  auto* all = static_cast<RoutedSite*>(arena::allocate((profile.sites.size() + 1) * sizeof(RoutedSite)));
  if (all == nullptr) return false;
  Vector<StackTree::Entry> entries;
  for (Site site : profile.sites) {
    const Outer outer(profile, profile.stack_of(site));
    site.is_guarded = site.is_guarded || outer.guards;
    const Verdict verdict = judge(site, options.cyclic);
    // A site that needs nothing must still be in the tree if a shorter stack would otherwise take it in.
    if (verdict.policy == Policy::kAuto && !site.is_guarded && !outer.routes) continue;
    has_guarded_sites = has_guarded_sites || site.is_guarded;
    if (!entries.push_back({profile.stack_of(site), static_cast<uint16_t>(entries.size() + 1)})) return false;
    new (&all[entries.size()]) RoutedSite{site.number,
                                          verdict.policy,
                                          site.is_guarded,
                                          {verdict.capacity, verdict.watch_from, site.largest, verdict.kept_percent}};
    if (verdict.needs_proof && (all[entries.size()].proven = arena::create<ProvenSite>()) == nullptr) return false;
  }
  if (!tree.build(entries)) return false;
  routed_sites = {all, entries.size() + 1};
  for (StackTree::Node& node : tree.nodes())
    node.ring =
        routed_sites[node.site].policy == Policy::kCyclic && routed_sites[node.site].proven == nullptr ? node.site : 0;
  for (const Module& module : profile.modules) {
    listed->modules.push_back(
        {{}, listed->keep(profile[module.build_id]), listed->keep(profile[module.path]), module.role, module.line});
  }
  return !listed->is_out_of_memory();
}

/// Needs the sites' lock.
void bind_known_modules() {
  for (const stanch::Module* module : modules.all()) {
    const Module* same = module->range.size != 0 ? listed->find_build(module->identity.view()) : nullptr;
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

}  // namespace

void apply() {
  Profile profile;
  listed.construct();
  modules.note_all();
  Problem problem = load(options.profile.c_str(), profile);
  if (!problem) problem = find_other_build(profile);
  if (!problem && profile.modules.empty()) problem = Problem(0, "it is empty");
  if (!problem) pool_stacks(profile);
  if (!problem && !adopt(profile)) problem = Problem(0, Errno{ENOMEM});
  if (problem) return give_up(problem);
  is_in_use = true;
  note_parent();
  bind_known_modules();
  mark_first_frames();
}

RoutedSite* find_routed_site(StackFrame caller) {
  const StackTree::Node* node = tree.match(caller);
  if (node == StackTree::unbound()) {
    const Lock lock(site_table->mutex());
    size_t depth = 0;
    Walker().visit_frames(caller, [&](const Step& step, StackFrame) {
      modules.locate(step.return_address);
      return ++depth < kMostFrames;
    });
    bind_known_modules();
    tree.rule_out(caller);
    node = tree.match(caller);
  }
  return node != nullptr && node->site != 0 ? &routed_sites[node->site] : nullptr;
}

void forget_unloaded_code() {
  if (!is_in_use) return;
  const Lock lock(site_table->mutex());
  for (const stanch::Module*& module : bound_to) {
    // Another thread may be unloading it, so nothing of it is read.
    dl_find_object found;
    if (module != nullptr && (!libc::find_object(module->start, found) || found.dlfo_map_start != module->start))
      module = nullptr;
  }
  tree.unbind([](uint16_t index) { return bound_to[index] != nullptr; });
  mark_first_frames();
}

void check_ownership() {
  if (!is_in_use || modules_checked.exchange(modules.all().size()) == modules.all().size()) return;
  if (const Problem problem = find_other_owner(*listed)) give_up(problem);
}

}  // namespace stanch::profile
