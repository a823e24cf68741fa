#include <nlohmann/json.hpp>

#include "tools/inspect/input/health.h"
#include "tools/inspect/input/words.h"
#include "tools/inspect/views/shares.h"
#include "tools/inspect/views/totals.h"
#include "tools/inspect/views/views.h"

namespace stanch::inspect {
namespace {

/// Nothing if the disk is not filling.
std::optional<double> seconds_until_limit(const Report& report) {
  // The process's own forecast counts all who share the disk.
  if (report.verdict && report.verdict->seconds_of_disk) return static_cast<double>(*report.verdict->seconds_of_disk);
  if (!report.keeper || report.keeper->disk_bytes_per_hour <= 0) return std::nullopt;
  const uint64_t limit = report.keeper->disk_limit_bytes;
  const uint64_t room = limit - std::min(limit, report.counter("disk_bytes"));
  return static_cast<double>(room) / static_cast<double>(report.keeper->disk_bytes_per_hour) * 3600;
}

std::string describe_disk(const Report& report) {
  if (report.spill_dir.empty()) return "none";
  const std::string text = size_text(report.counter("disk_bytes")) + " of " +
                           size_text(report.keeper->disk_limit_bytes) + " in " + printable(report.spill_dir);
  constexpr uint64_t kLargestSpan = 2 << 20;
  if (report.counter("disk_bytes") + kLargestSpan > report.keeper->disk_limit_bytes) return text + "; at the limit";
  const std::optional<double> seconds = seconds_until_limit(report);
  if (!seconds) return text + "; not growing";
  return text + "; it reaches the limit in " + time_text(*seconds);
}

std::string describe_savings(const Totals& totals) {
  std::string text = size_text(totals.saved()) + " (" +
                     percent_text(totals.saved(), totals.saved() + totals.footprint) +
                     "): " + size_text(totals.saved_by_spilling) + " moved to disk, " +
                     size_text(totals.saved_by_merging) + " freed by packing sparse pages";
  if (totals.all.reused != 0) text += ", " + size_text(totals.all.reused) + " by cyclic buffers";
  if (totals.all.reclaimed != 0) text += ", " + size_text(totals.all.reclaimed) + " by reclaiming";
  return text;
}

std::string describe_scans(const Report& report) {
  return std::to_string(report.counter("scans")) + ", which took " +
         percent_text(report.counter("scan_us") / 1000, report.uptime_ms) + " of a processor; " +
         std::to_string(report.counter("abandoned_scans")) + " attempts came to nothing";
}

std::string describe_limit(const MemoryFacts& memory) {
  return size_text(memory.headroom_bytes) + " under " +
         (memory.is_stated   ? "the stated limit of "
          : memory.is_cgroup ? "the cgroup's limit of "
                             : "the machine's ") +
         size_text(memory.limit_bytes) +
         (memory.headroom_bytes < memory.reserve_bytes ? ", so new memory goes to the disk" : "");
}

std::string describe_staleness(const Report& report) {
  const auto text = [](uint64_t ms) { return time_text(static_cast<double>(ms) / 1000); };
  if (!report.memory || report.memory->stale_ms >= report.stale_ms) return text(report.stale_ms);
  return text(report.memory->stale_ms) + " for lack of headroom; otherwise " + text(report.stale_ms);
}

std::vector<Member> members_of(const Report& report) {
  return report.members.empty() ? std::vector<Member>{{report.pid, report.command, report.verdict}} : report.members;
}

uint64_t all_pauses(const Report& report) {
  return report.counter("pauses") + report.counter("failed_pauses") + report.counter("swaps_in_malloc");
}

std::string describe_pauses(const Report& report) {
  if (all_pauses(report) == 0) return "none";
  const auto time_of = [&](const char* name) { return time_text(static_cast<double>(report.counter(name)) / 1e6); };
  return std::to_string(all_pauses(report)) + ", " + time_of("paused_us") + " in all, the longest " +
         time_of("longest_pause_us");
}

}  // namespace

void print_status(std::ostream& out, const Report& report) {
  const Totals totals(report);
  std::vector<std::vector<std::string>> rows{{"in RAM", size_text(totals.footprint)}};
  if (report.memory) rows.push_back({"headroom", describe_limit(*report.memory)});
  if (report.keeper) {
    rows.push_back({"saved", describe_savings(totals)});
    if (totals.cached != 0)
      rows.push_back({"cached", size_text(totals.cached) + " of that, until the kernel wants the memory"});
    if (totals.all.idle != 0) rows.push_back({"could save", size_text(totals.all.idle) + ", with RUNTIME_MODE=hold"});
    rows.push_back({"allocated", size_text(totals.all.live) + ", and not freed"});
    rows.push_back({"came back", size_text(report.counter("returned_bytes")) + " was used again after leaving RAM"});
    rows.push_back({"pauses", describe_pauses(report)});
    rows.push_back({"disk", describe_disk(report)});
    if (report.keeper->mappings > report.keeper->mapping_budget / 2)
      rows.push_back({"mappings", std::to_string(report.keeper->mappings) + " of a budget of " +
                                      std::to_string(report.keeper->mapping_budget)});
    rows.push_back({"stale after", describe_staleness(report)});
  } else if (!report.live) {
    rows.push_back({"saved", "nothing; there was nothing to watch"});
  }
  if (report.counter("cyclic_bytes") != 0)
    rows.push_back({"cyclic", size_text(report.counter("cyclic_bytes")) + " of buffers; " +
                                  std::to_string(report.counter("skipped_slots")) + " reachable slots skipped; " +
                                  std::to_string(report.counter("broken_bounds")) + " sites demoted"});
  if (report.counter("scan_us") != 0) rows.push_back({"scans", describe_scans(report)});
  if (!report.errors.empty()) rows.push_back({"errors", error_totals(report)});
  out << headline(report) << '\n';
  if (report.verdict) print_health(out, members_of(report));
  out << '\n';
  for (const std::string& line : tabulate(rows, "<<")) out << line << '\n';
  print_shares(out, report);
  if (!report.messages.empty()) out << "\nMessages:\n";
  for (const std::string& message : report.messages) out << "  " << printable(message) << '\n';
}

Json status_json(const Report& report) {
  const Totals totals(report);
  const KeeperFacts keeper = report.keeper.value_or(KeeperFacts{});
  const std::optional<double> seconds = seconds_until_limit(report);
  return {{"verdict", verdict_json(report.verdict)},
          {"processes", health_json(members_of(report))["processes"]},
          {"messages", report.messages},
          {"could_save_bytes", totals.all.idle},
          {"watching", report.keeper.has_value()},
          {"uptime_ms", report.uptime_ms},
          {"stale_ms", report.stale_ms},
          {"footprint_bytes", totals.footprint},
          {"cached_bytes", totals.cached},
          {"memory_limit_bytes", report.memory ? Json(report.memory->limit_bytes) : Json()},
          {"headroom_bytes", report.memory ? Json(report.memory->headroom_bytes) : Json()},
          {"current_stale_ms", report.memory ? report.memory->stale_ms : report.stale_ms},
          {"saved_bytes", totals.saved()},
          {"saved_by_spilling_bytes", totals.saved_by_spilling},
          {"saved_by_merging_bytes", totals.saved_by_merging},
          {"saved_by_cyclic_bytes", totals.all.reused},
          {"saved_by_reclaiming_bytes", totals.all.reclaimed},
          {"live_bytes", totals.all.live},
          {"stale_bytes", totals.all.stale()},
          {"merged_bytes", totals.all.merged},
          {"spilled_bytes", totals.all.spilled},
          {"faults", report.counter("faults")},
          {"pauses", all_pauses(report)},
          {"spill_dir", report.spill_dir.empty() ? Json() : Json(report.spill_dir)},
          {"disk_bytes", report.counter("disk_bytes")},
          {"disk_limit_bytes", keeper.disk_limit_bytes},
          {"seconds_until_limit", seconds ? Json(std::llround(*seconds)) : Json()},
          {"mappings", keeper.mappings},
          {"mapping_budget", keeper.mapping_budget},
          {"holders", shares_json(report)},
          {"features", keeper.features},
          {"counters", report.counters}};
}

}  // namespace stanch::inspect
