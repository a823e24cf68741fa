#include "tools/inspect/input/service.h"

#include <algorithm>
#include <set>

#include "base/files.h"
#include "tools/inspect/input/source.h"

namespace stanch::inspect {
namespace {

constexpr size_t kSiteDepth = 4;

class Merger {
 public:
  explicit Merger(Report& whole) : whole_(whole) {}

  void add(Report& part) {
    std::vector<size_t> modules;
    modules.reserve(part.modules.size());
    for (const Module& module : part.modules) modules.push_back(index_of(module));
    const auto renumber = [&](std::vector<ReturnAddress>& stack) {
      for (ReturnAddress& address : stack) {
        if (address.module) address.module = modules[*address.module];
      }
    };
    std::map<uint64_t, uint64_t> ids{{0, 0}};
    for (Site& site : part.sites) renumber(site.stack), ids[site.id] = add(site);
    for (Span& span : part.spans) {
      span.site = ids[span.site];
      whole_.spans.push_back(std::move(span));
    }
    for (Error& error : part.errors) {
      for (auto* stack : {&error.stack, &error.allocated, &error.freed}) renumber(*stack);
      whole_.errors.push_back(std::move(error));
    }
    if (part.script) {
      if (!whole_.script) whole_.script = Script{part.script->interpreter};
      whole_.script->recycled_bytes += part.script->recycled_bytes;
      for (ScriptStack& each : part.script->stacks) renumber(each.stack), whole_.script->stacks.push_back(each);
    }
    for (Moment& moment : part.timeline) {
      std::map<uint64_t, uint64_t> renumbered;
      for (const auto& [site, bytes] : moment.site_bytes) renumbered[ids[site]] += bytes;
      moment.site_bytes = std::move(renumbered);
    }
    add_figures(part);
  }

 private:
  size_t index_of(const Module& module) {
    const auto known = std::ranges::find_if(whole_.modules, [&](const Module& each) {
      return each.path == module.path && each.build_id == module.build_id;
    });
    if (known == whole_.modules.end()) return whole_.modules.push_back(module), whole_.modules.size() - 1;
    return static_cast<size_t>(known - whole_.modules.begin());
  }

  /// Returns the site's id in the whole, which is its own unless another has taken that.
  uint64_t add(const Site& site) {
    std::vector<uint64_t> identity{site.object_size};
    for (size_t depth = 0; depth < std::min(site.stack.size(), kSiteDepth); ++depth)
      identity.insert(identity.end(), {site.stack[depth].module.value_or(SIZE_MAX), site.stack[depth].offset});
    const auto [place, is_new] = places_.try_emplace(identity, whole_.sites.size());
    if (is_new) {
      Site& added = whole_.sites.emplace_back(site);
      if (!ids_.insert(added.id).second) ids_.insert(added.id = *ids_.rbegin() + 1);
      return added.id;
    }
    Site& sum = whole_.sites[place->second];
    for (const auto field : {&Site::jemalloc_bytes, &Site::cyclic_bytes, &Site::kernel_bytes, &Site::common_bytes,
                             &Site::reused_bytes, &Site::reclaimed_bytes})
      sum.*field += site.*field;
    sum.bytes_per_hour += site.bytes_per_hour;
    sum.has_many_callers = sum.has_many_callers || site.has_many_callers;
    if (sum.policy == "jemalloc" || sum.policy == "kernel") sum.policy = site.policy;
    return sum.id;
  }

  void add_figures(const Report& part) {
    for (const auto field :
         {&Report::anonymous_bytes, &Report::page_table_bytes, &Report::swapped_bytes, &Report::other_jemalloc_bytes})
      whole_.*field += part.*field;
    for (const auto& [name, value] : part.counters) {
      uint64_t& sum = whole_.counters[name];
      sum = name.starts_with("longest_") ? std::max(sum, value) : sum + value;
    }
    for (const auto& [size, bytes] : part.reclaimed_in_common) whole_.reclaimed_in_common[size] += bytes;
    for (size_t index = 0; index < part.shares.size(); ++index) {
      const Share& share = part.shares[index];
      if (index == whole_.shares.size()) whole_.shares.push_back({share.holder, 0, std::nullopt});
      whole_.shares[index].bytes += share.bytes;
      if (share.bytes_per_hour)
        whole_.shares[index].bytes_per_hour = whole_.shares[index].bytes_per_hour.value_or(0) + *share.bytes_per_hour;
    }
    for (const std::string& message : part.messages)
      whole_.messages.push_back("pid " + std::to_string(part.pid) + ": " + message);
    if (part.memory && (!whole_.memory || part.memory->headroom_bytes < whole_.memory->headroom_bytes))
      whole_.memory = part.memory;
    if (whole_.root.empty() || (!whole_.keeper && part.keeper)) whole_.root = part.root;
    if (!part.keeper) return;
    if (!whole_.keeper) {
      whole_.keeper = part.keeper, whole_.stale_ms = part.stale_ms, whole_.spill_dir = part.spill_dir;
      return;
    }
    KeeperFacts& sum = *whole_.keeper;
    for (const auto field : {&KeeperFacts::disk_limit_bytes, &KeeperFacts::mappings, &KeeperFacts::mapping_budget,
                             &KeeperFacts::resident_frame_bytes})
      sum.*field += (*part.keeper).*field;
    sum.disk_bytes_per_hour += part.keeper->disk_bytes_per_hour;
  }

  Report& whole_;
  std::map<std::vector<uint64_t>, size_t> places_;
  std::set<uint64_t> ids_;
};

/// All of them end at the present. A process adds nothing before its first point.
std::vector<Moment> merge_timelines(const std::vector<Report>& reports, uint64_t uptime_ms) {
  constexpr uint64_t kPoints = 200;
  std::vector<Moment> moments;
  for (uint64_t point = 0; point <= kPoints; ++point) {
    Moment sum{uptime_ms * point / kPoints};
    bool is_known = false;
    for (const Report& part : reports) {
      const auto after = std::ranges::partition_point(part.timeline, [&](const Moment& moment) {
        return moment.uptime_ms + uptime_ms <= sum.uptime_ms + part.timeline.back().uptime_ms;
      });
      if (part.timeline.empty()) sum.anonymous_bytes += part.anonymous_bytes;
      if (after == part.timeline.begin()) continue;
      is_known = true;
      const Moment& moment = *std::prev(after);
      for (const auto field : {&Moment::span_bytes, &Moment::merged_bytes, &Moment::spilled_bytes, &Moment::ended_bytes,
                               &Moment::anonymous_bytes})
        sum.*field += moment.*field;
      for (const auto& [site, bytes] : moment.site_bytes) sum.site_bytes[site] += bytes;
    }
    if (is_known) moments.push_back(std::move(sum));
  }
  return moments;
}

}  // namespace

Report merge(std::vector<Report> reports) {
  if (reports.size() == 1) return std::move(reports.front());
  Report whole;
  whole.pid = reports.front().pid;
  whole.command = reports.front().command;
  Merger merger(whole);
  for (Report& part : reports) {
    whole.live = whole.live || part.live;
    whole.unix_time = std::max(whole.unix_time, part.unix_time);
    whole.uptime_ms = std::max(whole.uptime_ms, part.uptime_ms);
    whole.members.push_back({part.pid, part.command, part.verdict});
    merger.add(part);
  }
  whole.timeline = merge_timelines(reports, whole.uptime_ms);
  whole.verdict = verdict_of_all(whole.members);
  // The processes' limits overlap where they share a disk.
  if (whole.keeper && whole.verdict)
    whole.keeper->disk_limit_bytes = whole.counter("disk_bytes") + whole.verdict->disk_room;
  return whole;
}

Report load_service(const std::vector<std::string>& targets, bool with_descendants) {
  std::vector<Report> reports;
  for_each_member(targets, with_descendants,
                  [&](const std::string& target) { reports.push_back(load_report(target)); });
  return merge(std::move(reports));
}

}  // namespace stanch::inspect
