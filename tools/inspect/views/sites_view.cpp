
#include <nlohmann/json.hpp>

#include <span>

#include "tools/inspect/input/words.h"
#include "tools/inspect/views/script_lines.h"
#include "tools/inspect/views/shares.h"
#include "tools/inspect/views/site_groups.h"
#include "tools/inspect/views/views.h"

namespace stanch::inspect {
namespace {

constexpr size_t kSiteRows = 5;
constexpr size_t kSiteFrames = 16;

std::vector<SiteGroup> chosen(std::vector<SiteGroup> rows, const Display& display) {
  if (display.site) std::erase_if(rows, [&](const SiteGroup& row) { return !row.has(*display.site); });
  return rows;
}

Json holdings_json(const Holdings& bytes) {
  return {{"live_bytes", bytes.live},       {"stale_bytes", bytes.stale()}, {"merged_bytes", bytes.merged},
          {"spilled_bytes", bytes.spilled}, {"reused_bytes", bytes.reused}, {"reclaimed_bytes", bytes.reclaimed},
          {"could_save_bytes", bytes.idle}, {"gap_bytes", bytes.gaps},      {"is_fragmented", bytes.is_fragmented()}};
}

}  // namespace

void print_sites(std::ostream& out, const Report& report, const Display& display, Symbolizer& symbolizer) {
  const Totals totals(report);
  const std::vector<SiteGroup> rows = chosen(ranked_groups(report, totals, symbolizer), display);
  out << headline(report) << "\n\n";
  StackPrinter stacks(report, symbolizer, display.full_stacks);
  const size_t shown = std::min(rows.size(), display.rows.value_or(kSiteRows));
  if (!display.site) print_lines(out, report, display, stacks);
  if (const std::string note = note_on_lines(report, std::span(rows).first(shown)); !note.empty())
    out << note << "\n\n";
  if (rows.empty()) {
    out << "No site holds enough to be listed.\n";
    return print_shares(out, report);
  }

  std::vector<std::vector<std::string>> cells{
      {"site", "key", "growth/hour", "allocated", "out of RAM", "objects", "finding"}};
  const auto add = [&](const std::string& name, const std::string& key, const std::string& growth,
                       const Holdings& bytes) -> auto& {
    return cells.emplace_back(std::vector{name, key, growth, size_text(bytes.live), size_text(bytes.stale())});
  };
  for (const SiteGroup& row : std::span(rows).first(shown)) {
    std::vector<std::string>& line =
        add(std::to_string(row.id()), row.key, growth_text(row.growth_per_hour), row.bytes);
    line.insert(line.end(), {row.sizes_text(), row.finding()});
  }
  add("all", "", "", totals.all);

  if (totals.all.ended() != 0) {
    constexpr size_t kColumn = 5;
    cells.front().insert(cells.front().begin() + kColumn, "ended");
    for (size_t index = 0; index <= shown; ++index)
      cells[index + 1].insert(cells[index + 1].begin() + kColumn,
                              size_text((index < shown ? rows[index].bytes : totals.all).ended()));
  }
  const std::vector<std::string> lines = tabulate(cells, std::string(cells.front().size() - 1, '>') + '<');
  out << lines.front() << '\n';
  for (size_t index = 0; index < shown; ++index) {
    out << (display.colour ? "\x1b[1m" : "") << lines[index + 1] << (display.colour ? "\x1b[0m\n" : "\n");
    if (const Holdings& bytes = rows[index].bytes; bytes.is_fragmented()) {
      out << "      This growth is fragmentation: " << size_text(bytes.live) << " of objects are scattered over "
          << size_text(bytes.live + bytes.gaps) << " of pages.\n";
    }
    stacks.print(out, rows[index].largest().stack, kSiteFrames);
    if (rows[index].largest().is_arena) out << "      " << kArenaNote << '\n';
  }
  out << lines.back() << '\n';
  if (shown < rows.size()) out << '\n' << shown << " of " << rows.size() << " sites; --top N or --all lists more.\n";
  stacks.print_stripped(out);
  if (!display.site) print_shares(out, report);
}

Json sites_json(const Report& report, const Display& display, Symbolizer& symbolizer) {
  const Totals totals(report);
  StackPrinter stacks(report, symbolizer);
  const auto list = [&](const std::vector<SiteGroup>& rows, bool are_groups) {
    Json entries = Json::array();
    for (const SiteGroup& row : chosen(rows, display)) {
      if (entries.size() == display.rows) break;
      const Site& site = row.largest();
      Json& entry = entries.emplace_back(Json{{"id", row.id()}, {"policy", site.policy}});
      if (are_groups) {
        entry["key"] = row.key;
        for (const Site* member : row.sites) entry["sites"].push_back(member->id);
      } else {
        entry["object_size"] = site.object_size != 0 ? Json(site.object_size) : Json();
      }
      entry["growth_bytes_per_hour"] = row.growth_per_hour;
      entry.update(holdings_json(row.bytes));
      entry["place"] = stacks.statement(site.stack);
      entry["is_arena"] = site.is_arena;
      if (!are_groups) entry["stack"] = stacks.json(site.stack);
    }
    return entries;
  };
  return {{"totals", holdings_json(totals.all)},
          {"holders", shares_json(report)},
          {"lines", lines_json(report, display, stacks)},
          {"sites", list(ranked_sites(report, totals), false)},
          {"groups", list(ranked_groups(report, totals, symbolizer), true)}};
}

}  // namespace stanch::inspect
