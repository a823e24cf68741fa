#include "tools/inspect/traces/samples.h"

#include <algorithm>

#include "tools/inspect/symbols/tail_calls.h"
#include "tools/inspect/traces/returns.h"

namespace stanch::inspect {
namespace {

using trace::Loss;
using trace::Tag;

bool is_closed(const std::vector<CycleLink>& cycle) {
  return !cycle.empty() && std::ranges::count(cycle, 0, &CycleLink::order) == 0;
}

class Gatherer {
 public:
  Gatherer(const Trace& trace, StackPrinter& stacks, Symbolizer& symbolizer)
      : trace_(trace), stacks_(stacks), symbolizer_(symbolizer) {}

  std::map<uint64_t, SiteEvidence> run() && {
    trace_.replay([&](const Record& record) { return read(record), true; });
    settle_cycles();
    return std::move(sites_);
  }

 private:
  void read(const Record& record) {
    const auto& n = record.numbers;
    if (record.tag == Tag::kSite) {
      sites_[n[0]].forgotten = {n[5], n[6], {}};
      sites_[n[0]].lost = {n[1] + n[3], n[2] + n[4], {}};
      sample_ = nullptr;
    } else if (record.tag == Tag::kSample || record.tag == Tag::kGrowth) {
      site_ = &sites_[n[0]];
      wants_chain_ = site_->chain.empty();
      record.tag == Tag::kSample ? read_sample(n) : read_growth(n[1], n[2]);
    } else if (record.tag == Tag::kLink && wants_chain_) {
      site_->chain.push_back({static_cast<trace::Root>(n[0]), n[1], n[2], n[3], n[4]});
    } else if (record.tag == Tag::kExit && follows_exits_ && sample_ != nullptr) {
      read_exit(static_cast<trace::Result>(n[0]), n[1], n[2]);
    } else if (record.tag == Tag::kCycleLink && sample_ != nullptr) {
      sample_->cycle.push_back({n[0], n[1], n[2], n[3], n[4], n[5] != 0});
    }
  }

  Frames frames(uint64_t stack) { return stacks_.frames(trace_.own_part(stack)); }

  void read_sample(const std::array<uint64_t, 7>& n) {
    const bool is_lost = n[1] != 0;
    const Loss loss =
        is_lost && n[2] <= static_cast<uint64_t>(Loss::kRemoved) ? static_cast<Loss>(n[2]) : Loss::kUnknown;
    sample_ = &(is_lost ? site_->lost : site_->forgotten)
                   .samples.emplace_back(SampleVerdict{.is_lost = is_lost,
                                                       .loss = loss,
                                                       .place = frames(!is_lost                 ? n[5]
                                                                       : loss != Loss::kUnknown ? n[3]
                                                                                                : 0),
                                                       .is_unused = !is_lost && n[5] == 0 && n[6] != 0,
                                                       .container = loss >= Loss::kContainerFreed ? n[4] : 0});
    site_id_ = n[0];
    if (loss == Loss::kDropped) leave_inlined_makers(sample_->place, n[0]);
    if (loss == Loss::kContainerFreed && !trace_.stack(n[3]).empty()) {
      const auto [known, is_new] = tail_calls_.try_emplace(n[3]);
      if (is_new) known->second = frames_lost_to_tail_calls(trace_.stack(n[3]).front(), trace_, symbolizer_);
      if (is_new && !known->second.empty()) returns_.name_last_free(known->second.front());
      sample_->place.insert(sample_->place.begin(), known->second.begin(), known->second.end());
    }
    follows_exits_ = loss != Loss::kUnknown && loss != Loss::kContainerLost;
  }

  /// An inlined function that has made the object and returns it has handed it to its caller, with no return to see.
  void leave_inlined_makers(Frames& place, uint64_t site) {
    const Frames makers = frames(site);
    // The compiler removes a store to the caller's variable too, so the pointer seems to go where it was made.
    if (place.size() > 1 && !makers.empty() && place.front().source.inlined &&
        place.front().source.symbol == makers.front().source.symbol &&
        place.front().source.line == makers.front().source.line && returns_.stores_object_elsewhere(makers.front())) {
      sample_->inlined_maker = makers.front().source.function;
      place.erase(place.begin());
      return;
    }
    while (place.size() > 1 && place.front().source.inlined &&
           place.front().source.returns > SourceFrame::Returns::kNoPointer) {
      const auto maker =
          std::ranges::find(makers, place.front().source.symbol, [](const Frame& each) { return each.source.symbol; });
      if (maker == makers.end() || !returns_.may_return_object(*maker)) return;
      if (maker->owner == Frame::Owner::kUser) sample_->inlined_maker = maker->source.function;
      place.erase(place.begin());
    }
  }

  void read_growth(uint64_t bytes, uint64_t blocks) {
    site_->only_grew = true;
    site_->was_emptied = blocks != 0;
    site_->forgotten.bytes = std::max(site_->forgotten.bytes, bytes);
    site_->forgotten.blocks = std::max(site_->forgotten.blocks, blocks);
    sample_ = nullptr;
  }

  /// A function that returns nothing leaves only a dead copy in the register for results.
  void read_exit(trace::Result result, uint64_t trail_id, uint64_t caller) {
    using enum SourceFrame::Returns;
    const Stack& trail = trace_.stack(trail_id);
    const SourceFrame::Returns returns =
        trail.empty() ? kUnknown : symbolizer_.describe(trace_, trail.front()).back().returns;
    follows_exits_ = result != trace::Result::kNo &&
                     (returns == kUnknown ? result == trace::Result::kLikely : returns != kNoPointer);
    if (follows_exits_) {
      sample_->loss = Loss::kDropped;
      sample_->place = frames(caller);
      sample_->inlined_maker.clear();
    } else if (sample_->loss == Loss::kDropped || sample_->loss == Loss::kOutOfScope ||
               sample_->loss == Loss::kRemoved) {
      name_the_return(trail_id, caller);
    }
  }

  /// Failing a return statement, a pointer that was only in a register is best known by its last use.
  void name_the_return(uint64_t trail, uint64_t caller) {
    const auto [known, is_new] = found_returns_.try_emplace({trail, caller, site_id_});
    if (is_new) known->second = returns_.find(trace_.stack(trail), trace_.stack(caller), trace_.stack(site_id_));
    const std::optional<ReturnFinder::Return>& found = known->second;
    const bool is_statement = found && !found->is_closing_brace && found->frames.front().source.line != 0;
    if (!found || (!is_statement && sample_->loss != Loss::kOutOfScope)) return;
    sample_->place = frames(caller);
    sample_->place.insert(sample_->place.begin(), found->frames.begin(), found->frames.end());
    sample_->loss = Loss::kOutOfScope;
    sample_->is_early_return = !found->is_closing_brace;
    sample_->inlined_maker.clear();
  }

  /// Objects that count their references are lost by the store that closes their cycle. A structure with back pointers
  /// is lost where its last outside pointer goes, if that is known.
  void settle_cycles() {
    std::map<std::set<uint64_t>, std::vector<CycleLink>> closed;
    std::set<std::set<uint64_t>> counted;
    const auto for_each_cycle = [&](auto visit) {
      for (auto& [id, site] : sites_) {
        for (SampleVerdict& sample : site.lost.samples) {
          std::set<uint64_t> members;
          for (const CycleLink& link : sample.cycle) members.insert(link.site);
          if (!members.empty()) visit(sample, members);
        }
      }
    };
    for_each_cycle([&](SampleVerdict& sample, const std::set<uint64_t>& members) {
      if (std::ranges::any_of(sample.cycle, &CycleLink::is_counted)) counted.insert(members);
      if (!is_closed(sample.cycle)) return;
      std::rotate(sample.cycle.begin(), std::ranges::max_element(sample.cycle, {}, &CycleLink::order) + 1,
                  sample.cycle.end());
      closed.try_emplace(members, sample.cycle);
    });
    for_each_cycle([&](SampleVerdict& sample, const std::set<uint64_t>& members) {
      if (!is_closed(sample.cycle) && closed.contains(members)) sample.cycle = closed[members];
      if (!is_closed(sample.cycle) || (!counted.contains(members) && sample.loss != Loss::kUnknown)) return;
      sample = {
          .is_lost = true, .loss = Loss::kInCycle, .place = frames(sample.cycle.back().store), .cycle = sample.cycle};
    });
  }

  const Trace& trace_;
  StackPrinter& stacks_;
  Symbolizer& symbolizer_;
  ReturnFinder returns_{stacks_, symbolizer_};
  std::map<std::array<uint64_t, 3>, std::optional<ReturnFinder::Return>> found_returns_;
  std::map<uint64_t, Frames> tail_calls_;
  std::map<uint64_t, SiteEvidence> sites_;
  uint64_t site_id_ = 0;
  SiteEvidence* site_ = nullptr;
  SampleVerdict* sample_ = nullptr;
  bool wants_chain_ = false;
  bool follows_exits_ = false;
};

}  // namespace

std::map<uint64_t, SiteEvidence> gather_samples(const Trace& trace, StackPrinter& stacks, Symbolizer& symbolizer) {
  return Gatherer(trace, stacks, symbolizer).run();
}

}  // namespace stanch::inspect
