#include <filesystem>
#include <nlohmann/json.hpp>
#include <set>
#include <span>

#include "tools/inspect/totals.h"
#include "tools/inspect/views.h"
#include "tools/inspect/words.h"

namespace stanch::inspect {
namespace {

constexpr size_t kDefaultRows = 5;

struct Row {
  const Site* site;
  Holdings bytes;
  int64_t growth_per_hour;
};

std::vector<Row> ranked(const Report& report, const Totals& totals, const Display& display) {
  std::vector<Row> rows;
  for (const Site& site : report.sites) {
    if (display.site.value_or(site.id) != site.id) continue;
    // The runtime follows the size of a site's spans, of which only a part may be live.
    const Holdings& bytes = totals.by_site.at(site.id);
    const double live_share = static_cast<double>(bytes.live) /
                              static_cast<double>(std::max<uint64_t>(bytes.span_bytes + site.jemalloc_bytes, 1));
    rows.push_back({&site, bytes, static_cast<int64_t>(static_cast<double>(site.bytes_per_hour) * live_share)});
  }
  // A site that holds little cannot have grown by much, whatever the last moment looked like.
  const double hours = std::max(static_cast<double>(report.uptime_ms), 1000.0) / 3.6e6;
  const auto rank = [&](const Row& row) {
    return std::pair(std::min(static_cast<double>(row.growth_per_hour),
                              4 * static_cast<double>(row.bytes.live) / std::min(hours, 1.0)),
                     row.bytes.live);
  };
  std::ranges::stable_sort(rows, std::greater{}, rank);
  return rows;
}

std::string place_in_module(const Report& report, const ReturnAddress& address) {
  if (!address.module) return hex_text(address.offset);
  return printable(std::filesystem::path(report.modules[*address.module].path).filename()) + '+' +
         hex_text(address.offset);
}

/// Adds to `stripped` the modules that had no lines to show.
void print_stack(std::ostream& out, const Report& report, const Site& site, Symbolizer& symbolizer,
                 std::set<size_t>& stripped) {
  for (const ReturnAddress& address : site.stack) {
    for (const SourceFrame& frame : symbolizer.describe(report, address)) {
      out << "      " << (frame.function.empty() ? "" : printable(frame.function) + "  ");
      if (frame.file.empty()) {
        out << place_in_module(report, address);
        if (address.module) stripped.insert(*address.module);
      } else {
        out << printable(frame.file) << ':' << frame.line << (frame.inlined ? " (inlined)" : "");
      }
      out << '\n';
    }
  }
}

Json or_null(const std::string& text) { return text.empty() ? Json() : Json(text); }

Json stack_json(const Report& report, const Site& site, Symbolizer& symbolizer) {
  Json stack = Json::array();
  for (const ReturnAddress& address : site.stack) {
    const Module module = address.module ? report.modules[*address.module] : Module{};
    for (const SourceFrame& frame : symbolizer.describe(report, address)) {
      stack.push_back({{"function", or_null(frame.function)},
                       {"file", or_null(frame.file)},
                       {"line", frame.file.empty() ? Json() : Json(frame.line)},
                       {"inlined", frame.inlined},
                       {"module", or_null(module.path)},
                       {"offset", hex_text(address.offset)},
                       {"build_id", or_null(module.build_id)}});
    }
  }
  return stack;
}

Json holdings_json(const Holdings& bytes) {
  return {{"live_bytes", bytes.live},
          {"stale_bytes", bytes.stale()},
          {"merged_bytes", bytes.merged},
          {"spilled_bytes", bytes.spilled}};
}

}  // namespace

void print_sites(std::ostream& out, const Report& report, const Display& display, Symbolizer& symbolizer) {
  const Totals totals(report);
  const std::vector<Row> rows = ranked(report, totals, display);
  out << headline(report) << "\n\n";
  if (rows.empty()) {
    out << "No site holds enough to be listed.\n";
    return;
  }

  const size_t shown = std::min(rows.size(), display.rows.value_or(kDefaultRows));
  std::vector<std::vector<std::string>> cells{
      {"site", "growth/hour", "live", "stale", "merged", "spilled", "objects", "policy"}};
  const auto add = [&](const std::string& name, const std::string& growth, const Holdings& bytes) -> auto& {
    return cells.emplace_back(std::vector{name, growth, size_text(bytes.live), size_text(bytes.stale()),
                                          size_text(bytes.merged), size_text(bytes.spilled)});
  };
  for (const Row& row : std::span(rows).first(shown)) {
    std::vector<std::string>& line = add(std::to_string(row.site->id), growth_text(row.growth_per_hour), row.bytes);
    line.insert(line.end(), {class_text(row.site->object_size), printable(row.site->policy)});
  }
  add("all", "", totals.all);

  const std::vector<std::string> lines = tabulate(cells, ">>>>>>><");
  std::set<size_t> stripped;
  out << lines.front() << '\n';
  for (size_t index = 0; index < shown; ++index) {
    out << (display.colour ? "\x1b[1m" : "") << lines[index + 1] << (display.colour ? "\x1b[0m\n" : "\n");
    print_stack(out, report, *rows[index].site, symbolizer, stripped);
  }
  out << lines.back() << '\n';
  if (shown < rows.size()) out << '\n' << shown << " of " << rows.size() << " sites; --top N or --all lists more.\n";
  if (!stripped.empty()) out << "\nFrames without a line are in:\n";
  for (const size_t index : stripped) {
    const Module& module = report.modules[index];
    out << "  " << printable(module.path) << "  build id "
        << (module.build_id.empty() ? "none" : printable(module.build_id)) << '\n';
  }
}

Json sites_json(const Report& report, const Display& display, Symbolizer& symbolizer) {
  const Totals totals(report);
  Json sites = Json::array();
  for (const Row& row : ranked(report, totals, display)) {
    if (sites.size() == display.rows) break;
    Json site{{"id", row.site->id},
              {"policy", row.site->policy},
              {"object_size", row.site->object_size != 0 ? Json(row.site->object_size) : Json()},
              {"growth_bytes_per_hour", row.growth_per_hour}};
    site.update(holdings_json(row.bytes));
    site["stack"] = stack_json(report, *row.site, symbolizer);
    sites.push_back(std::move(site));
  }
  return {{"totals", holdings_json(totals.all)}, {"sites", std::move(sites)}};
}

}  // namespace stanch::inspect
