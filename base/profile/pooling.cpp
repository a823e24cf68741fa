#include "base/profile/pooling.h"

#include <algorithm>

#include "base/profile/verdict.h"
#include "base/random.h"

namespace stanch::profile {
namespace {

/// Fewer frames than this may be nothing but wrappers of malloc.
constexpr size_t kTellingDepth = 4;

uint64_t total(const Site& site, uint64_t TrainingRun::*field) {
  uint64_t sum = 0;
  for (const TrainingRun& run : site.runs) sum += std::min<uint64_t>(run.*field, uint64_t{1} << 44);
  return sum;
}

/// The operator has decided nothing about it, it loses most of what it keeps, and it leaves old objects alone.
bool may_pool(const Site& site) {
  static constexpr uint64_t kSmallBound = 16;
  const uint64_t lost = total(site, &TrainingRun::lost);
  return site.pinned == Policy::kAuto && !site.is_guarded && site.capacity == 0 && lost != 0 &&
         lost * 2 >= total(site, &TrainingRun::live) && std::ranges::all_of(site.runs, [](const TrainingRun& run) {
           return run.bound <= std::max(kSmallBound, run.allocations / 4);
         });
}

class Pooler {
 public:
  explicit Pooler(Profile& profile) : profile_(profile) {}

  /// `sites` are sorted by their stacks, and share `depth` frames.
  void visit(std::span<Site*> sites, size_t depth) {
    if (depth != 0 && is_one_leak(sites, depth) && pool(sites)) return;
    for (auto first = sites.begin(); first != sites.end();) {
      const std::span<const ReturnAddress> stack = profile_.stack_of(**first);
      const auto last = std::find_if(first + 1, sites.end(), [&](const Site* site) {
        return stack.size() == depth || profile_.stack_of(*site)[depth] != stack[depth];
      });
      if (last - first > 1) visit({first, last}, depth + 1);
      first = last;
    }
  }

 private:
  static bool is_one_leak(std::span<Site*> sites, size_t depth) {
    size_t members = 0;
    size_t undecided = 0;
    uint64_t inside = 0;
    uint64_t outside = 0;
    for (const Site* site : sites) {
      const bool is_member = may_pool(*site);
      members += is_member ? 1 : 0;
      undecided += is_member && judge(*site, CyclicRule::kLost).finding != Finding::kLost ? 1 : 0;
      (is_member ? inside : outside) += total(*site, &TrainingRun::allocations);
    }
    return members > 1 && undecided != 0 && (depth >= kTellingDepth || outside <= inside / 8);
  }

  /// One process's evidence is added up. Runs that have been folded cannot be matched, and are left out.
  static Site sum_of(std::span<Site* const> members) {
    Site sum = **std::ranges::min_element(members, {}, &Site::number);
    sum.stacks = static_cast<uint32_t>(members.size());
    sum.runs.clear();
    Vector<TrainingRun> runs;
    for (const Site* member : members) {
      sum.largest = std::max(sum.largest, member->largest);
      for (const TrainingRun& run : member->runs) {
        TrainingRun* same = std::ranges::find(runs, run.id, &TrainingRun::id);
        if (same == runs.end()) {
          if (run.id != 0) runs.push_back(run);
          continue;
        }
        using Run = TrainingRun;
        for (const auto field : {&Run::allocations, &Run::bytes, &Run::live, &Run::lost, &Run::quiet})
          same->*field += run.*field;
        for (const auto field : {&Run::bound, &Run::held, &Run::blind})
          same->*field = std::max(same->*field, run.*field);
      }
    }
    for (const TrainingRun& run : runs) sum.add_run(run);
    return sum;
  }

  bool pool(std::span<Site*> sites) {
    Vector<Site*> members;
    for (Site* site : sites) {
      if (may_pool(*site)) members.push_back(site);
    }
    if (members.failed()) return false;
    const std::span<const ReturnAddress> first = profile_.stack_of(*members[0]);
    const auto depth =
        static_cast<size_t>(std::ranges::mismatch(first, profile_.stack_of(*members.back())).in1 - first.begin());
    const bool is_taken = std::ranges::any_of(sites, [&](const Site* site) {
      return !may_pool(*site) && std::ranges::equal(profile_.stack_of(*site), first.first(depth));
    });
    Site sum = sum_of(members);
    // Pooling must cost no site its buffer.
    const auto is_lost = [](const Site* site) { return judge(*site, CyclicRule::kLost).finding == Finding::kLost; };
    if (is_taken || !judge(sum, CyclicRule::kLost).leaks || (!is_lost(&sum) && std::ranges::any_of(members, is_lost)))
      return false;

    sum.depth = static_cast<uint32_t>(depth);
    for (Site* member : members) member->stacks = 0;
    **std::ranges::find(members, sum.number, &Site::number) = sum;
    return true;
  }

  Profile& profile_;
};

/// Calls `visit(small, large)` for each two runs of a site, the one with fewer allocations first.
template <class Visit>
void for_each_two_runs(const Site& site, Visit visit) {
  for (const TrainingRun* large = site.runs.begin(); large != site.runs.end(); ++large) {
    for (const TrainingRun* small = site.runs.begin(); small != large; ++small) visit(*small, *large);
  }
}

void mark_fixed_sites(Profile& profile) {
  constexpr uint64_t kTellingAllocations = 64;
  const auto pair_of = [](const TrainingRun& one, const TrainingRun& other) {
    return scramble(one.id) ^ scramble(other.id);
  };
  Vector<uint64_t> unlike_runs;
  for (const Site& site : profile.sites) {
    for_each_two_runs(site, [&](const TrainingRun& small, const TrainingRun& large) {
      if (large.allocations >= kTellingAllocations &&
          static_cast<double>(small.allocations) * kSizeRatio <= static_cast<double>(large.allocations))
        unlike_runs.push_back(pair_of(small, large));
    });
  }
  std::ranges::sort(unlike_runs);
  for (Site& site : profile.sites) {
    if (site.runs.empty()) continue;
    const auto [least, most] = std::ranges::minmax(site.runs, {}, &TrainingRun::allocations);
    if (most.allocations > least.allocations + least.allocations / 8) continue;
    for_each_two_runs(site, [&](const TrainingRun& small, const TrainingRun& large) {
      site.is_fixed = site.is_fixed || std::ranges::binary_search(unlike_runs, pair_of(small, large));
    });
  }
}

}  // namespace

void pool_stacks(Profile& profile) {
  Vector<Site*> sites;
  for (Site& site : profile.sites) sites.push_back(&site);
  std::ranges::sort(sites, [&](const Site* one, const Site* other) {
    return std::ranges::lexicographical_compare(profile.stack_of(*one), profile.stack_of(*other), {},
                                                &ReturnAddress::key, &ReturnAddress::key);
  });
  Pooler(profile).visit(sites, 0);
  profile.tidy();
  mark_fixed_sites(profile);
}

}  // namespace stanch::profile
