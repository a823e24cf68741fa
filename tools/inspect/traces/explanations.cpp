#include "tools/inspect/traces/explanations.h"

#include <algorithm>

namespace stanch::inspect {
namespace {

using trace::Loss;
using trace::Tag;

struct Quantity {
  uint64_t bytes = 0;
  uint64_t blocks = 0;
};

struct SiteEvidence {
  std::array<Quantity, 2> amounts;  ///< Forgotten, and lost.
  /// One for each sample, with nothing counted yet.
  std::array<std::vector<Explanation>, 2> samples;
};
using Evidence = std::map<uint64_t, SiteEvidence>;

Evidence gather(const Trace& trace) {
  Evidence sites;
  Explanation* last = nullptr;
  trace.replay([&](const Record& record) {
    const auto& n = record.numbers;
    if (record.tag == Tag::kSite) sites[n[0]].amounts = {{{n[5], n[6]}, {n[1] + n[3], n[2] + n[4]}}};
    if (record.tag == Tag::kLink && last != nullptr)
      last->chain.push_back({static_cast<trace::Root>(n[0]), n[1], n[2], n[3], n[4]});
    if (record.tag != Tag::kSample) return true;
    last = &sites[n[0]].samples[n[1] != 0 ? 1 : 0].emplace_back();
    last->is_lost = n[1] != 0;
    last->loss =
        last->is_lost && n[2] <= static_cast<uint64_t>(Loss::kInCycle) ? static_cast<Loss>(n[2]) : Loss::kUnknown;
    last->place = !last->is_lost ? n[5] : last->loss != Loss::kUnknown ? n[3] : 0;
    last->container = last->loss >= Loss::kContainerFreed ? n[4] : 0;
    last->is_unused = !last->is_lost && n[5] == 0 && n[6] != 0;
    return true;
  });
  return sites;
}

class Explainer {
 public:
  Explainer(const Trace& trace, StackPrinter& stacks) : trace_(trace), stacks_(stacks), sites_(gather(trace)) {}

  std::vector<Explanation> run() {
    std::vector<std::tuple<uint64_t, uint64_t, bool>> by_size;
    for (const auto& [id, site] : sites_) {
      for (const bool is_lost : {false, true}) by_size.emplace_back(site.amounts[is_lost].bytes, id, is_lost);
    }
    std::ranges::sort(by_size, std::greater{});
    for (const auto& [bytes, id, is_lost] : by_size) add_site(id, is_lost);

    std::vector<Explanation> all;
    all.reserve(merged_.size());
    for (auto& [key, explanation] : merged_) all.push_back(std::move(explanation));
    std::ranges::stable_sort(all, std::greater{},
                             [](const Explanation& each) { return std::pair(each.is_lost, each.bytes); });
    return all;
  }

 private:
  /// Empty if nothing is known.
  std::string key_of(const Explanation& sample) {
    if (sample.place == 0 || trace_.stack(sample.place).empty()) return sample.is_unused ? "unused" : "";
    return (sample.is_lost ? "lost " : "used ") + stacks_.statement(trace_.own_part(sample.place));
  }

  /// What is lost along with another object is lost where most of that site's objects are.
  Explanation resolve(Explanation sample) {
    constexpr int kDeepest = 16;
    for (int depth = 0; sample.loss == Loss::kContainerLost && depth < kDeepest; ++depth) {
      std::map<std::string, size_t> votes;
      Explanation best{.is_lost = true};
      size_t most = 0;
      for (const Explanation& outer : sites_[sample.container].samples[1]) {
        const std::string key = outer.loss == Loss::kContainerLost ? std::to_string(outer.container) : key_of(outer);
        const bool leads_on =
            !key.empty() && (outer.loss != Loss::kContainerLost || outer.container != sample.container);
        if (leads_on && ++votes[key] > most) std::tie(best, most) = std::pair(outer, votes[key]);
      }
      sample = best;
      sample.indirect_bytes = 1;
    }
    return sample.loss != Loss::kContainerLost ? sample : Explanation{.is_lost = true};
  }

  void add_site(uint64_t id, bool is_lost) {
    const Quantity amount = sites_[id].amounts[is_lost];
    // A few reachable objects are a program's ordinary state.
    constexpr uint64_t kFewestForgotten = 8;
    if (amount.blocks < (is_lost ? 1 : kFewestForgotten)) return;
    std::vector<Explanation> samples = sites_[id].samples[is_lost];
    const size_t count = samples.size();
    std::vector<Link> chain = samples.empty() ? std::vector<Link>() : samples.front().chain;
    for (Explanation& sample : samples) sample = resolve(sample);
    // Samples that say nothing are counted, but the site's bytes go by those that do.
    std::erase_if(samples, [&](const Explanation& sample) { return key_of(sample).empty(); });
    const bool is_known = !samples.empty();
    if (!is_known) samples.push_back({.is_lost = is_lost});

    for (const Explanation& sample : samples) {
      const std::string key = key_of(sample);
      const std::string site = trace_.stack(id).empty() ? "" : stacks_.statement(trace_.own_part(id));
      const auto [place, is_new] = merged_.try_emplace(
          key.size() > sizeof "unused" ? key
                                       : std::string(key).append(is_lost ? "lost at? " : "used at? ").append(site),
          sample);
      Explanation& sum = place->second;
      if (is_new) sum.indirect_bytes = 0;
      if (sum.chain.empty()) sum.chain = chain;
      const double share = 1 / static_cast<double>(samples.size());
      sum.bytes += share * static_cast<double>(amount.bytes);
      sum.blocks += share * static_cast<double>(amount.blocks);
      sum.indirect_bytes += sample.indirect_bytes * share * static_cast<double>(amount.bytes);
      sum.agreeing += is_known ? 1 : 0;
      if (std::ranges::find(sum.sites, id) != sum.sites.end()) continue;
      sum.sites.push_back(id);
      sum.samples += count;
    }
  }

  const Trace& trace_;
  StackPrinter& stacks_;
  Evidence sites_;
  std::map<std::string, Explanation> merged_;
};

}  // namespace

std::vector<Explanation> explain(const Trace& trace, StackPrinter& stacks) { return Explainer(trace, stacks).run(); }

}  // namespace stanch::inspect
