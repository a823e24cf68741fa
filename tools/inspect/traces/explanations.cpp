#include "tools/inspect/traces/explanations.h"

#include <algorithm>

namespace stanch::inspect {
namespace {

using trace::Loss;

class Explainer {
 public:
  Explainer(const Trace& trace, StackPrinter& stacks, Symbolizer& symbolizer)
      : trace_(trace), stacks_(stacks), sites_(gather_samples(trace, stacks, symbolizer)) {}

  std::vector<Explanation> run() {
    std::vector<std::tuple<uint64_t, uint64_t, bool>> by_size;
    for (const auto& [id, site] : sites_)
      by_size.insert(by_size.end(), {{site.forgotten.bytes, id, false}, {site.lost.bytes, id, true}});
    std::ranges::sort(by_size, std::greater{});
    for (const auto& [bytes, id, is_lost] : by_size) add_site(id, is_lost);

    std::vector<Explanation> all;
    all.reserve(merged_.size());
    for (auto& [key, explanation] : merged_) {
      std::ranges::stable_sort(explanation.candidates, std::greater{}, [](const auto& each) { return each.second; });
      all.push_back(std::move(explanation));
    }
    std::ranges::stable_sort(all, std::greater{},
                             [](const Explanation& each) { return std::pair(each.is_lost, each.bytes); });
    return all;
  }

 private:
  /// Empty if nothing is known.
  std::string statement_of(const SampleVerdict& sample) {
    return sample.place.empty() ? "" : stacks_.statement(sample.place);
  }

  /// What is lost along with another object is lost where most of that site's objects are.
  SampleVerdict resolve(SampleVerdict sample) {
    constexpr int kDeepest = 16;
    for (int depth = 0; sample.loss == Loss::kContainerLost && depth < kDeepest; ++depth) {
      std::map<std::string, size_t> votes;
      SampleVerdict best{.is_lost = true};
      size_t most = 0;
      for (const SampleVerdict& outer : sites_[sample.container].lost.samples) {
        const std::string key =
            outer.loss == Loss::kContainerLost ? std::to_string(outer.container) : statement_of(outer);
        const bool leads_on =
            !key.empty() && (outer.loss != Loss::kContainerLost || outer.container != sample.container);
        if (leads_on && ++votes[key] > most) std::tie(best, most) = std::pair(outer, votes[key]);
      }
      sample = best;
      sample.is_indirect = true;
    }
    return sample.loss != Loss::kContainerLost ? sample : SampleVerdict{.is_lost = true};
  }

  void add_site(uint64_t id, bool is_lost) {
    const SiteEvidence& site = sites_[id];
    const SiteEvidence::Side& side = is_lost ? site.lost : site.forgotten;
    // A few reachable objects are a program's ordinary state.
    constexpr uint64_t kFewestForgotten = 8;
    if (side.blocks < (is_lost || site.only_grew ? 1 : kFewestForgotten)) return;

    // Samples that say nothing are counted, but the site's bytes go by those that do.
    std::vector<SampleVerdict> samples;
    for (const SampleVerdict& sample : side.samples) {
      if (SampleVerdict resolved = resolve(sample); !resolved.place.empty() || resolved.is_unused)
        samples.push_back(std::move(resolved));
    }
    const bool is_known = !samples.empty();
    if (!is_known) samples.push_back({.is_lost = is_lost});

    for (const SampleVerdict& sample : samples) {
      const std::string key =
          (is_lost ? "lost " : "used ") +
          (sample.place.empty() ? (sample.is_unused ? "never, from " : "from ") + stacks_.statement(trace_.stack(id))
                                : statement_of(sample));
      Explanation& sum = merged_.try_emplace(key, Explanation{sample}).first->second;
      const double share = 1 / static_cast<double>(samples.size());
      sum.bytes += share * static_cast<double>(side.bytes);
      sum.blocks += share * static_cast<double>(side.blocks);
      sum.indirect_bytes += sample.is_indirect ? share * static_cast<double>(side.bytes) : 0;
      sum.agreeing += is_known ? 1 : 0;
      if (sum.cycle.empty()) sum.cycle = sample.cycle;
      if (std::ranges::find(sum.sites, id) != sum.sites.end()) continue;
      sum.sites.push_back(id);
      sum.samples += side.samples.size();
      sum.was_emptied = sum.was_emptied || (!is_lost && site.was_emptied);
      if (sum.chain.empty() && !is_lost) sum.chain = site.chain;
      for (const SampleVerdict& other : samples) count_candidate(sum, statement_of(other));
    }
  }

  static void count_candidate(Explanation& sum, const std::string& statement) {
    if (statement.empty()) return;
    const auto known = std::ranges::find(sum.candidates, statement, [](const auto& each) { return each.first; });
    ++(known != sum.candidates.end() ? *known : sum.candidates.emplace_back(statement, 0)).second;
  }

  const Trace& trace_;
  StackPrinter& stacks_;
  std::map<uint64_t, SiteEvidence> sites_;
  std::map<std::string, Explanation> merged_;
};

}  // namespace

std::vector<Explanation> explain(const Trace& trace, StackPrinter& stacks, Symbolizer& symbolizer) {
  return Explainer(trace, stacks, symbolizer).run();
}

}  // namespace stanch::inspect
