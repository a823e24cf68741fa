#include <algorithm>
#include <set>
#include <sstream>

#include "tools/inspect/exports/exports.h"
#include "tools/inspect/input/words.h"
#include "tools/inspect/symbols/stacks.h"
#include "tools/inspect/views/script_lines.h"
#include "tools/inspect/views/site_groups.h"

namespace stanch::inspect {
namespace {

/// Each costs the server a series.
constexpr size_t kSitesForEachProcess = 5;

std::string label(const char* name, const std::string& value) {
  std::string text = std::string(name) + "=\"";
  for (const char letter : printable(value))
    text += letter == '"' || letter == '\\' ? std::string{'\\', letter} : std::string{letter};
  return text + '"';
}

/// The format wants all the series of a metric together.
class Families {
 public:
  void add(const std::string& name, const char* help, const std::string& labels, const std::string& value) {
    std::string& text = families_[name];
    if (text.empty())
      text = "# HELP stanch_" + name + ' ' + help + "\n# TYPE stanch_" + name +
             (name.ends_with("_total") ? " counter\n" : " gauge\n");
    text += "stanch_" + name + '{' + labels + "} " + value + '\n';
  }

  [[nodiscard]] std::string text() const {
    std::string all;
    for (const auto& [name, text] : families_) all += text;
    return all;
  }

 private:
  std::map<std::string, std::string> families_;
};

void add_verdict(Families& families, const std::string& labels, const Verdict& verdict) {
  for (const std::string_view state : Verdict::kStateNames) {
    families.add("verdict", "1 for the state that the process is in.",
                 labels + ',' + label("state", std::string(state)), state == verdict.state_name() ? "1" : "0");
  }
  const auto seconds = [](std::optional<uint64_t> value) { return value ? std::to_string(*value) : "+Inf"; };
  families.add("needs_restart", "Whether only a restart can save the process.", labels,
               verdict.needs_restart ? "1" : "0");
  families.add("memory_limit_eta_seconds", "The time until the memory limit is reached.", labels,
               seconds(verdict.seconds_to_limit));
  families.add("disk_limit_eta_seconds", "The time until all who share the disk have reached its limit.", labels,
               seconds(verdict.seconds_of_disk));
}

void add_process(Families& families, const Report& report, Symbolizer& symbolizer) {
  const std::string labels = label("pid", std::to_string(report.pid)) + ',' + label("command", report.command);
  const auto add = [&](const char* name, const char* help, auto value) {
    families.add(name, help, labels, std::to_string(value));
  };
  const Totals totals(report);
  add("footprint_bytes", "The RAM that the heap holds.", totals.footprint);
  if (report.memory) {
    add("memory_limit_bytes", "The limit that leaves the least headroom.", report.memory->limit_bytes);
    add("headroom_bytes", "What is left under that limit.", report.memory->headroom_bytes);
  }
  add("watching", "Whether the runtime has something to watch.", report.keeper ? 1 : 0);
  for (const Share& share : report.shares) {
    const std::string holder(kHolderNames.at(static_cast<size_t>(share.holder)));
    families.add("holder_bytes", "The process's memory by its holder. Sites count with what is out of RAM.",
                 labels + ',' + label("holder", holder), std::to_string(share.bytes));
  }
  if (report.verdict) add_verdict(families, labels, *report.verdict);

  add("live_bytes", "Allocated and not freed.", totals.all.live);
  add("merged_bytes", "Live, in pages that share a frame.", totals.all.merged);
  add("spilled_bytes", "Live, and on disk alone.", totals.all.spilled);
  add("cyclic_bytes", "The size of the cyclic buffers.", report.counter("cyclic_bytes"));
  add("saved_bytes", "The RAM that spilling, merging, cyclic buffers and reclaiming have saved.", totals.saved());
  add("reused_bytes_total", "Leaked into cyclic buffers, and overlaid.", totals.all.reused);
  add("reclaimed_bytes_total", "Found lost, and given back.", totals.all.reclaimed);
  add("scan_seconds_total", "The time that scans for those have taken.",
      static_cast<double>(report.counter("scan_us")) / 1e6);
  add("disk_bytes", "The disk space in use.", report.counter("disk_bytes"));
  add("faults_total", "Touches of parked pages.", report.counter("faults"));
  add("returned_bytes_total", "What came back after leaving RAM.", report.counter("returned_bytes"));
  add("paused_seconds_total", "The time for which threads were paused.",
      static_cast<double>(report.counter("paused_us")) / 1e6);
  add("dropped_writes_total", "Invalid stores that were dropped.", report.counter("dropped_writes"));
  add("heap_errors_total", "Other misuses of the heap.", report.counter("heap_errors"));
  add("broken_bounds_total", "Cyclic sites that were demoted, since old objects were in use.",
      report.counter("broken_bounds"));
  if (report.keeper) {
    if (!report.spill_dir.empty()) add("disk_limit_bytes", "Where spilling stops.", report.keeper->disk_limit_bytes);
    add("mappings", "The process's mappings.", report.keeper->mappings);
    add("mappings_limit", "Where merging and spilling stop.", report.keeper->mapping_budget);
  }

  const std::vector<ScriptLine> lines = ranked_lines(report);
  for (const ScriptLine& line : std::span(lines).first(std::min(lines.size(), kSitesForEachProcess))) {
    families.add("line_kept_bytes", "What the first lines of a script keep.",
                 labels + ',' + label("place", line.text()), std::to_string(line.kept_bytes));
  }

  std::vector<SiteGroup> groups = ranked_groups(report, totals, symbolizer);
  std::ranges::stable_sort(groups, std::greater{}, [](const SiteGroup& group) { return group.bytes.gross(); });
  for (const SiteGroup& group : std::span(groups).first(std::min(groups.size(), kSitesForEachProcess))) {
    const std::string site_labels = labels + ',' + label("site", std::to_string(group.id())) + ',' +
                                    label("key", group.key) + ',' +
                                    label("place", StackPrinter(report, symbolizer).statement(group.largest().stack));
    const Holdings& bytes = group.bytes;
    families.add("site_live_bytes", "Allocated and not freed, at the largest sites.", site_labels,
                 std::to_string(bytes.live));
    families.add("site_saved_bytes", "Stale, reused or reclaimed, at those sites.", site_labels,
                 std::to_string(bytes.saved()));
  }
}

}  // namespace

std::string metrics_text(std::span<const Report> reports, Symbolizer& symbolizer) {
  Families families;
  // A series may appear only once.
  std::set<std::pair<int, std::string>> seen;
  for (const Report& report : reports) {
    if (seen.emplace(report.pid, report.command).second) add_process(families, report, symbolizer);
  }
  return families.text();
}

}  // namespace stanch::inspect
