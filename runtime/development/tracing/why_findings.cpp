// What stanch why writes down once the final scan has said which samples are lost.
#include "base/report_format.h"
#include "policies/tracked/traced_space.h"
#include "runtime/development/tracing/selection.h"
#include "runtime/development/tracing/teardown.h"
#include "runtime/development/tracing/trace_writer.h"
#include "runtime/development/tracing/why.h"
#include "runtime/stacks/stacks.h"

namespace stanch::why {
namespace {

using trace::Loss;
using trace::Root;
using trace::Tag;

constexpr uint32_t kChainsPerSite = 3;

struct SiteFindings {
  std::array<uint64_t, report::kReachNames.size()> bytes{};
  std::array<uint64_t, report::kReachNames.size()> blocks{};
  uint32_t chains = 0;
};

StackId keep(const Place& place) { return stacks.keep(place.addresses, place.is_exact); }

void write_chain(TraceWriter& writer, const Chain& chain) {
  for (const Chain::Link& link : chain.links)
    writer.record(Tag::kLink, Root::kObject, link.site, link.size, link.offset, link.count);
  if (chain.root)
    writer.record(Tag::kLink, *chain.root, *chain.root != Root::kOther ? keep(chain.root_place) : StackId::kNone, 0U,
                  0U, 1U);
}

void write_cycle(TraceWriter& writer, const leaks::Object& object) {
  for (const CycleLink& link : cycle_through(object)) {
    const Follower::Store* store = follower().store_at(link.address);
    // The scan has overwritten the notes by which samples are found.
    const auto member = std::ranges::find(follower().samples(), address_of(link.from.begin), &Sample::begin);
    writer.record(Tag::kCycleLink, StackId{link.from.site}, link.from.size, link.address - address_of(link.from.begin),
                  store != nullptr ? keep(store->place) : StackId::kNone, store != nullptr ? store->order : 0,
                  member != follower().samples().end() && member->is_counted ? 1U : 0U);
  }
}

/// The sites that a destructor has emptied, and those that have one buffer which keeps growing.
void write_growth(TraceWriter& writer) {
  for (uint32_t index = 0; index < teardown::sites().size(); ++index) {
    const StackId site{index};
    const SiteGrowth& growth = teardown::sites()[index];
    const SiteGrowth::Amount emptied = growth.emptied(teardown::time());
    if ((emptied.blocks == 0 && !growth.has_growing_buffer(teardown::time())) || !selection->includes(site)) continue;
    writer.record(Tag::kGrowth, site, emptied.bytes, emptied.blocks);
    if (emptied.blocks == 0) continue;
    if (const Chain* chain = teardown::chain_of(site)) write_chain(writer, *chain);
    for (const Sample& sample : follower().samples()) {
      if (sample.site != site || sample.begin != 0 || sample.freed_in_run != growth.run_began_at()) continue;
      const StackId use = sample.used_at < sample.freed_in_run ? sample.last_use : sample.earlier_use;
      if (sample.was_traced && (use != StackId::kNone || sample.last_use == StackId::kNone))
        writer.record(Tag::kSample, site, 0U, Loss::kUnknown, StackId::kNone, StackId::kNone, use, 1U);
    }
  }
}

}  // namespace

void before_scan() {
  follower().note_gap();
  follower().pass_over_borrowed_copies();
  // A pointer that is still where it was put has gone with the object that it is in, if that is lost.
  follower().for_each_holder([](Sample& sample, uintptr_t address) { sample.last_holder = address; });
}

void write_findings(const leaks::Objects& objects, int process_id) {
  TraceWriter writer(process_id);
  Vector<SiteFindings> sites;
  objects.for_each([&](const leaks::Object& object) {
    if (object.site >= sites.size() && !sites.resize(object.site + 1)) return;
    sites[object.site].bytes[static_cast<size_t>(*object.reach)] += object.size;
    ++sites[object.site].blocks[static_cast<size_t>(*object.reach)];
  });
  for (uint32_t site = 0; site < sites.size(); ++site) {
    const auto& [bytes, blocks, chains] = sites[site];
    if (blocks == decltype(blocks){} ||
        (!selection->includes(StackId{site}) && (selection->is_explicit() || blocks[0] + blocks[1] == 0)))
      continue;
    writer.record(Tag::kSite, StackId{site}, bytes[0], blocks[0], bytes[1], blocks[1], bytes[2] + bytes[3],
                  blocks[2] + blocks[3]);
  }

  for (const Sample& sample : follower().samples()) {
    const leaks::Object object = sample.begin != 0 ? leaks::Objects::find(sample.begin) : leaks::Object{};
    if (!object || object.site >= sites.size()) continue;
    const bool is_lost = *object.reach < Reach::kPossiblyLost;
    const leaks::Object container = is_lost ? leaks::Objects::find(sample.last_holder) : leaks::Object{};
    // The scan calls one object of a cycle lost, and the others indirectly so.
    const bool leads_cycle =
        container && *object.reach == Reach::kLost && !sample.is_doubtful && sample.loss != Loss::kUnknown;
    const Loss loss = leads_cycle ? Loss::kInCycle
                      : container ? Loss::kContainerLost
                      : sample.holders != 0 || sample.is_doubtful || *object.reach == Reach::kIndirectlyLost
                          ? Loss::kUnknown
                          : sample.loss;
    const StackId place = is_lost ? keep(sample.place) : StackId::kNone;
    writer.record(Tag::kSample, sample.site, is_lost ? 1U : 0U, loss, place,
                  container ? StackId{container.site} : sample.container,
                  traced_space.traps(sample.begin) ? sample.last_use : StackId::kNone,
                  traced_space.traps(sample.begin) ? 1U : 0U);
    if (!is_lost && sites[object.site].chains++ < kChainsPerSite) write_chain(writer, chain_of(object, {}));
    if (!is_lost) continue;
    for (const Sample::Exit& exit : sample.exits)
      writer.record(Tag::kExit, exit.result, stacks.keep(exit.trail.addresses(), false), keep(exit.caller));
    write_cycle(writer, object);
  }
  // A buffer that is no sample still has something that holds it.
  objects.for_each([&](const leaks::Object& object) {
    if (object.site >= std::min(sites.size(), teardown::sites().size()) || *object.reach < Reach::kPossiblyLost ||
        !teardown::sites()[object.site].has_growing_buffer(teardown::time()) || sites[object.site].chains++ != 0 ||
        !selection->includes(StackId{object.site}))
      return;
    writer.record(Tag::kGrowth, StackId{object.site}, 0U, 0U);
    write_chain(writer, chain_of(object, {}));
  });
  write_growth(writer);
  writer.end(trace::Ending::kExited);
}

}  // namespace stanch::why
