#include "runtime/development/tracing/teardown.h"

#include <sys/mman.h>

#include "base/child_reset.h"
#include "base/immortal.h"
#include "runtime/development/tracing/selection.h"
#include "runtime/process/process.h"

namespace stanch::why::teardown {
namespace {

/// A snapshot's process writes these for the host.
using Chains = BoundedVector<std::pair<StackId, Chain>, 512>;

constinit Immortal<Vector<SiteGrowth>> growths;
constinit Chains* chains = nullptr;
constinit uint64_t allocations = 0;
constinit uint64_t all_live_bytes = 0;
constinit Duration scan_time{};

STANCH_RESET_IN_CHILD constexpr ChildReset kResetTeardown{[] {
  chains = nullptr;
  scan_time = {};
}};

}  // namespace

void start() { growths.construct(); }
uint64_t time() { return allocations; }
std::span<const SiteGrowth> sites() { return {growths->begin(), growths->size()}; }

void allocated(StackId site, size_t size) {
  const auto index = static_cast<size_t>(site);
  all_live_bytes += size;
  ++allocations;
  if (index < growths->size() || growths->resize(index + 1)) (*growths)[index].allocated(size, allocations);
}

void freed(StackId site, size_t size) {
  all_live_bytes -= size;
  if (static_cast<size_t>(site) < growths->size()) (*growths)[static_cast<size_t>(site)].freed(size, allocations);
}

const Chain* chain_of(StackId site) {
  if (chains == nullptr) return nullptr;
  const auto* found = std::ranges::find(*chains, site, [](const auto& each) { return each.first; });
  return found != chains->end() ? &found->second : nullptr;
}

bool wants_scan(StackId site) {
  const SiteGrowth* growth =
      static_cast<size_t>(site) < growths->size() ? &(*growths)[static_cast<size_t>(site)] : nullptr;
  if (growth == nullptr || !growth->is_about_to_empty(allocations) || growth->live().bytes < all_live_bytes / 256 ||
      !selection->includes(site) || chain_of(site) != nullptr || scan_time > 1s + (now() - process::started()) / 10)
    return false;
  constexpr size_t kSize = round_up(sizeof(Chains), kPageSize);
  if (std::byte* place = chains == nullptr ? arena::map(kSize) : nullptr) {
    if (sys::call(SYS_mmap, place, kSize, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1, 0))
      chains = reinterpret_cast<Chains*>(place);
  }
  return chains != nullptr && !chains->full();
}

void note_chains(const leaks::Objects& objects, StackFrame caller) {
  // The destructor has its own pointers to where it has got to, so the object that is asked about is one from the
  // middle.
  Vector<uint64_t> seen;
  if (!seen.resize(growths->size())) return;
  objects.for_each([&](const leaks::Object& object) {
    if (object.site >= seen.size() || *object.reach < Reach::kPossiblyLost) return;
    const SiteGrowth& growth = (*growths)[object.site];
    if (seen[object.site]++ == growth.live().blocks / 3 && growth.live().bytes >= all_live_bytes / 256 &&
        !chains->full() && chain_of(StackId{object.site}) == nullptr)
      chains->push_back({StackId{object.site}, why::chain_of(object, caller)});
  });
}

void note_scan_time(Duration time) { scan_time += time; }

}  // namespace stanch::why::teardown
