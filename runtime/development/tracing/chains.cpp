#include "runtime/development/tracing/chains.h"

#include "runtime/stacks/modules.h"
#include "runtime/unwind/walker.h"

namespace stanch::why {
namespace {

void note_root(Chain& chain, uintptr_t holder, StackFrame stack) {
  chain.root = trace::Root::kOther;
  if (modules.locate(holder + 1).module() != nullptr) {
    chain.root = trace::Root::kGlobal;
    chain.root_place.addresses.push_back(holder + 1);
    chain.root_place.is_exact = true;
  } else if (stack.sp != 0 && holder >= stack.sp) {
    Walker().visit_frames(stack, [&](const Step& step, StackFrame frame) {
      if (frame.sp <= holder) chain.root_place.addresses.clear();
      if (frame.sp > holder) chain.root = trace::Root::kLocal;
      chain.root_place.addresses.push_back(step.return_address);
      return !chain.root_place.addresses.full();
    });
  }
}

}  // namespace

Chain chain_of(leaks::Object object, StackFrame stack) {
  Chain chain;
  while (!chain.links.full() && object.record->note != 0) {
    const uintptr_t holder = object.record->note;
    object = leaks::Objects::find(holder);
    if (!object) return note_root(chain, holder, stack), chain;
    Chain::Link& link =
        chain.links.push_back({StackId{object.site}, object.size, holder - address_of(object.begin), 1});
    constexpr uint64_t kLongestStretch = 100'000'000;
    for (leaks::Object next;
         link.count < kLongestStretch && (next = leaks::Objects::find(object.record->note)) && next.site == object.site;
         ++link.count)
      object = next;
  }
  return chain;
}

BoundedVector<CycleLink, 16> cycle_through(const leaks::Object& object) {
  constexpr size_t kLongestLook = 4 * kKiB;
  struct Visit {
    leaks::Object object;
    size_t parent = 0;
    uintptr_t pointer = 0;  ///< In the parent.
  };
  BoundedVector<Visit, 256> visits;
  visits.push_back({object});
  for (size_t index = 0; index < visits.size(); ++index) {
    const leaks::Object from = visits[index].object;
    for (size_t offset = 0; offset + sizeof(void*) <= std::min(from.size, kLongestLook); offset += sizeof(void*)) {
      uintptr_t word = 0;
      std::memcpy(&word, from.contents + offset, sizeof word);
      const leaks::Object to = leaks::Objects::find(word);
      if (!to || to.begin == from.begin || *to.reach >= Reach::kPossiblyLost) continue;
      if (to.begin == object.begin) {
        BoundedVector<CycleLink, 16> cycle;
        cycle.push_back({from, address_of(from.begin) + offset});
        for (; index != 0 && !cycle.full(); index = visits[index].parent)
          cycle.push_back({visits[visits[index].parent].object, visits[index].pointer});
        if (index != 0) cycle.clear();
        std::ranges::reverse(cycle);
        return cycle;
      }
      if (!visits.full() &&
          std::ranges::none_of(visits, [&](const Visit& each) { return each.object.begin == to.begin; }))
        visits.push_back({to, index, address_of(from.begin) + offset});
    }
  }
  return {};
}

}  // namespace stanch::why
