#include "runtime/cyclic/buffers.h"

#include "base/child_reset.h"
#include "base/counters.h"
#include "base/log.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/stacks/stack_text.h"
#include "runtime/stacks/stacks.h"

namespace stanch::cyclic {
namespace {

using profile::Policy;
using profile::routed_sites;
using profile::RoutedSite;

constinit std::array<Ring*, ThreadSlots::kCount> rings_of_thread_slot{};

void demote(RoutedSite& site, uint64_t touched_past) {
  if (Policy cyclic = Policy::kCyclic; !site.policy.compare_exchange_strong(cyclic, Policy::kAgeSegregated)) return;
  for (StackTree::Node& node : profile::tree.nodes()) {
    if (node.site == &site - routed_sites.data()) node.ring = 0;
  }
  count(Counter::kBrokenBounds);
  log::write(Line("cyclic site ", site.number,
                  " of the profile is demoted to the age-segregated heap: an object was touched more than ",
                  touched_past, " allocations after its own, past its bound. Its buffer held ", site.cyclic.capacity,
                  ", and older objects were overlaid. It allocates at ", brief_stack(stacks.frames(site.stack)).view())
                 .view());
}

void reset_buffers_in_child() {
  if (routed_sites.empty()) return;
  for (Ring* rings : rings_of_thread_slot) {
    for (Ring& ring : std::span(rings, rings != nullptr ? routed_sites.size() : 0)) {
      if (ring.bound_watch() != nullptr) ring.bound_watch()->part_from_parent();
      ring.forget_bound_watch();
    }
  }
  for (RoutedSite& site : routed_sites) site.cyclic.bound_watches = 0;
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetBuffers{reset_buffers_in_child};

}  // namespace

void* allocate(RoutedSite& site, size_t size, size_t alignment, StackFrame caller) {
  Ring*& rings = rings_of_thread_slot[static_cast<size_t>(this_thread.thread_slot)];
  if (rings == nullptr) rings = static_cast<Ring*>(arena::allocate(routed_sites.size() * sizeof(Ring)));
  if (rings == nullptr) return nullptr;
  this_thread.rings = rings;
  const Ring::Outcome outcome = rings[&site - routed_sites.data()].allocate(site.cyclic, size, alignment);
  if (outcome.object != nullptr && site.stack == StackId::kNone) {
    site.stack = stacks.capture(this_thread.walker, caller, Stacks::kTemplateDepth);
    keeper_thread::require_keeper();  // For stanch-inspect.
  }
  if (outcome.touched_past != 0) demote(site, outcome.touched_past);
  return outcome.object;
}

void look_once_more() {
  for (size_t index = 1; this_thread.rings != nullptr && index < routed_sites.size(); ++index) {
    BoundWatch* bound_watch = this_thread.rings[index].bound_watch();
    if (const uint64_t touched_past = bound_watch != nullptr ? bound_watch->look_now() : 0)
      demote(routed_sites[index], touched_past);
  }
}

}  // namespace stanch::cyclic
