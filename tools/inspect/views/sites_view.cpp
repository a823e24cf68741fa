
#include <nlohmann/json.hpp>

#include <span>

#include "tools/inspect/input/words.h"
#include "tools/inspect/views/shares.h"
#include "tools/inspect/views/totals.h"
#include "tools/inspect/views/views.h"

namespace stanch::inspect {
namespace {

constexpr size_t kSiteRows = 5;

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
    const double live_share = static_cast<double>(bytes.gross()) /
                              static_cast<double>(std::max<uint64_t>(
                                  bytes.span_bytes + bytes.ended() + site.jemalloc_bytes + site.kernel_bytes, 1));
    rows.push_back({&site, bytes, static_cast<int64_t>(static_cast<double>(site.bytes_per_hour) * live_share)});
  }
  // What a site has leaked counts even if it has paused, and one that holds little cannot have grown by much, whatever
  // the last moment looked like. A large site that has never grown for long is the program's ordinary data.
  const double hours = std::min(std::max(static_cast<double>(report.uptime_ms), 1000.0) / 3.6e6, 1.0);
  const auto rank = [&](const Row& row) {
    const bool was_promoted = row.site->policy == "age-segregated";
    const uint64_t leaked = std::max(row.bytes.saved(), was_promoted ? row.bytes.live / 2 : 0);
    const double growth =
        std::min(static_cast<double>(row.growth_per_hour) * hours, static_cast<double>(row.bytes.gross()));
    return std::pair(static_cast<double>(leaked) + std::max(growth, 0.0), row.bytes.live);
  };
  std::ranges::stable_sort(rows, std::greater{}, rank);
  return rows;
}

Json holdings_json(const Holdings& bytes) {
  return {{"live_bytes", bytes.live},       {"stale_bytes", bytes.stale()}, {"merged_bytes", bytes.merged},
          {"spilled_bytes", bytes.spilled}, {"reused_bytes", bytes.reused}, {"reclaimed_bytes", bytes.reclaimed}};
}

}  // namespace

void print_sites(std::ostream& out, const Report& report, const Display& display, Symbolizer& symbolizer) {
  const Totals totals(report);
  const std::vector<Row> rows = ranked(report, totals, display);
  out << headline(report) << "\n\n";
  if (rows.empty()) {
    out << "No site holds enough to be listed.\n";
    return print_shares(out, report);
  }

  const size_t shown = std::min(rows.size(), display.rows.value_or(kSiteRows));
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

  if (totals.all.ended() != 0) {
    constexpr size_t kColumn = 6;
    cells.front().insert(cells.front().begin() + kColumn, "ended");
    for (size_t index = 0; index <= shown; ++index)
      cells[index + 1].insert(cells[index + 1].begin() + kColumn,
                              size_text((index < shown ? rows[index].bytes : totals.all).ended()));
  }
  const std::vector<std::string> lines = tabulate(cells, std::string(cells.front().size() - 1, '>') + '<');
  StackPrinter stacks(report, symbolizer);
  out << lines.front() << '\n';
  for (size_t index = 0; index < shown; ++index) {
    out << (display.colour ? "\x1b[1m" : "") << lines[index + 1] << (display.colour ? "\x1b[0m\n" : "\n");
    stacks.print(out, rows[index].site->stack);
  }
  out << lines.back() << '\n';
  if (shown < rows.size()) out << '\n' << shown << " of " << rows.size() << " sites; --top N or --all lists more.\n";
  stacks.print_stripped(out);
  if (!display.site) print_shares(out, report);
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
    site["stack"] = StackPrinter(report, symbolizer).json(row.site->stack);
    sites.push_back(std::move(site));
  }
  return {{"totals", holdings_json(totals.all)}, {"holders", shares_json(report)}, {"sites", std::move(sites)}};
}

}  // namespace stanch::inspect
