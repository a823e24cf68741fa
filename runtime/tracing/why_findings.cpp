// What stanch why writes down once the final scan has said which samples are lost.
#include "base/report_format.h"
#include "policies/tracing/traced_space.h"
#include "runtime/stacks/stacks.h"
#include "runtime/tracing/selection.h"
#include "runtime/tracing/trace_writer.h"
#include "runtime/tracing/why.h"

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

/// From the object up to a root. A stretch through objects of one site, such as a list, is one link.
void write_chain(TraceWriter& writer, leaks::Object object) {
  constexpr size_t kMostLinks = 32;
  for (size_t links = 0; links < kMostLinks && object.record->note != 0; ++links) {
    const uintptr_t holder = object.record->note;
    leaks::Object container = leaks::Objects::find(holder);
    if (!container) {
      const StackId global =
          modules.locate(holder + 1).module() != nullptr ? stacks.keep({{holder + 1}}, true) : StackId::kNone;
      return writer.record(Tag::kLink, global != StackId::kNone ? Root::kGlobal : Root::kOther, global, 0U, 0U, 1U);
    }
    const uint64_t offset = holder - address_of(container.begin);
    const uint64_t size = container.size;
    uint64_t count = 1;
    constexpr uint64_t kLongestStretch = 100'000'000;
    for (leaks::Object next; count < kLongestStretch && (next = leaks::Objects::find(container.record->note)) &&
                             next.site == container.site;
         ++count)
      container = next;
    writer.record(Tag::kLink, Root::kObject, StackId{container.site}, size, offset, count);
    object = container;
  }
}

}  // namespace

void before_scan() {
  follower().note_gap();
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
    const StackId place = is_lost ? stacks.keep(sample.place.addresses, sample.place.is_exact) : StackId::kNone;
    writer.record(Tag::kSample, sample.site, is_lost ? 1U : 0U, loss, place,
                  container ? StackId{container.site} : sample.container,
                  traced_space.traps(sample.begin) ? sample.last_use : StackId::kNone,
                  traced_space.traps(sample.begin) ? 1U : 0U);
    if (!is_lost && sites[object.site].chains++ < kChainsPerSite) write_chain(writer, object);
  }
  writer.end(trace::Ending::kExited);
}

}  // namespace stanch::why
