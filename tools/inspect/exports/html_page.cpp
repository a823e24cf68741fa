// The page loads nothing, and its policy allows no script but its own. Every user's text goes through as_text().
#include <nlohmann/json.hpp>
#include <random>

#include "tools/inspect/exports/exports.h"
#include "tools/inspect/exports/flame_graph.h"
#include "tools/inspect/exports/html_figures.h"
#include "tools/inspect/input/health.h"
#include "tools/inspect/input/words.h"
#include "tools/inspect/views/profile_view.h"
#include "tools/inspect/views/script_lines.h"
#include "tools/inspect/views/shares.h"
#include "tools/inspect/views/totals.h"

namespace stanch::inspect {
namespace {

using html::as_text;

constexpr size_t kMostRows = 50;

constexpr std::string_view kHead = R"(<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src )";

constexpr std::string_view kStyle = R"(<style>
:root { color-scheme: light dark; --rule: #8884 }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1000px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin-top: 2em }
dl { display: flex; flex-wrap: wrap; gap: 1em 3em } dt { opacity: .7 } dd { margin: 0; font-size: 1.4em }
table { border-collapse: collapse; width: 100% } section { overflow-x: auto }
th, td { text-align: left; vertical-align: top; padding: .4em 1em .4em 0; border-top: 1px solid var(--rule) }
th, td:not(:last-child) { white-space: nowrap }
summary { cursor: pointer; font: 13px/1.6 ui-monospace, monospace } pre { margin: .3em 0; font-size: 13px; white-space: pre-wrap }
text { font-size: 12px; fill: currentColor } .rule { stroke: var(--rule) } polygon { fill: var(--c) }
i { display: inline-block; width: 11px; height: 11px; background: var(--c) }
.keys span { margin-right: 1.5em; display: inline-block } .keys i { margin-right: .4em }
.map { display: flex; flex-wrap: wrap; gap: 1px }
.flame, .flame div { display: flex; flex-wrap: wrap; align-content: start }
.flame p { width: 100%; margin: 0; font-size: 12px; line-height: 21px; text-indent: 4px; color: #000; background: var(--c);
  white-space: nowrap; overflow: hidden; text-overflow: ellipsis; box-shadow: inset -1px -1px Canvas }
.flame div { width: var(--share) } .flame .whole { width: 100% } .flame .aside { display: none }
.flame p { cursor: pointer } .flame .found > p { --c: #e8a0e0 } input { font: inherit; width: 16em; max-width: 90%; margin-right: 1em }
output { opacity: .7 }
.verdict { font-size: 1.15em; padding: .5em .8em; border-left: 5px solid var(--c) } .verdict::first-letter { text-transform: uppercase }
.fine, .holding { --c: #009e73 } .not-holding, .thrashing, .limit { --c: #d55e00 } .ram { --c: #0072b2 } path.limit { stroke: var(--c); stroke-width: 2 }
.site1 { --c: #0072b2 } .site2 { --c: #e69f00 } .site3 { --c: #009e73 } .site4 { --c: #cc79a7 } .site5 { --c: #56b4e9 } .site6 { --c: #d55e00 }
.flame p:hover { filter: brightness(1.15) }
.held, .active { --c: #d55e00 } .retired, .stale { --c: #f0b040 } .parked, .watched { --c: #cc79a7 } .merged { --c: #009e73 }
.spilled { --c: #56a4d9 } .ended { --c: #8fd3c7 } .exempt { --c: #777 } .samples, .used { --c: #c4c4c4 }
</style>
)";

std::string cells(std::initializer_list<std::string> contents, const char* tag = "td") {
  std::string row = "<tr>";
  for (const std::string& content : contents) row += '<' + std::string(tag) + '>' + content + "</" + tag + '>';
  return row + "</tr>\n";
}

std::string table(std::initializer_list<std::string> heads, const std::string& rows, const char* if_empty) {
  return rows.empty() ? "<p>" + std::string(if_empty) + "</p>" : "<table>" + cells(heads, "th") + rows + "</table>";
}

/// The user's frame, which unfolds into the whole stack.
std::string stack_of(const Json& frames, const char* label = "") {
  std::string users;
  std::string whole;
  for (const Json& frame : frames) {
    const auto text = [&](const char* name) { return frame[name].is_string() ? frame[name].get<std::string>() : ""; };
    const std::string place = !text("file").empty()
                                  ? text("file") + (frame["line"].is_null() ? "" : ':' + frame["line"].dump())
                              : text("offset").empty() ? ""
                                                       : text("module") + '+' + text("offset");
    if (frame["is_users"] == true) users = as_text(short_name(text("function")) + ' ' + place);
    whole += as_text(text("function") + ' ' + place) + '\n';
    if (text("function") == "main" && !text("offset").empty()) break;
  }
  return whole.empty() ? "" : "<details><summary>" + (label + users) + "</summary><pre>" + whole + "</pre></details>";
}

std::string verdict_paragraph(const Report& report) {
  if (!report.verdict) return "";
  return "<p class=\"verdict " + std::string(report.verdict->state_name()) + "\">" +
         as_text(verdict_text(report.verdict)) + "</p>";
}

std::string summary(const Report& report) {
  const Totals totals(report);
  std::string text;
  const auto add = [&](const char* name, const std::string& value) {
    text += "<div><dt>" + std::string(name) + "</dt><dd>" + value + "</dd></div>";
  };
  add("in RAM", size_text(totals.footprint));
  add("saved", size_text(totals.saved()));
  if (totals.all.idle != 0) add("could save", size_text(totals.all.idle));
  add("allocated", size_text(totals.all.live));
  if (report.keeper && !report.spill_dir.empty())
    add("disk", size_text(report.counter("disk_bytes")) + " of " + size_text(report.keeper->disk_limit_bytes));
  add("dropped writes", std::to_string(report.counter("dropped_writes")));
  return "<dl>" + text + "</dl>";
}

std::string shares_table(const Report& report) {
  std::string rows;
  for (const Share& share : report.shares)
    rows += cells({as_text(holder_text(share.holder)), size_text(share.bytes),
                   share.bytes_per_hour ? growth_text(*share.bytes_per_hour) : "-"});
  return table({"where", "size", "growth/hour"}, rows, "This report does not say.");
}

std::string sites_table(std::span<const SiteGroup> groups, StackPrinter& stacks) {
  std::string rows;
  for (const SiteGroup& group : groups.first(std::min(groups.size(), kMostRows))) {
    rows += cells({std::to_string(group.id()), group.key, growth_text(group.growth_per_hour),
                   size_text(group.bytes.live), size_text(group.bytes.saved()), group.sizes_text(),
                   stack_of(stacks.json(group.largest().stack)) + group.finding() +
                       (group.largest().is_arena ? ' ' + as_text(kArenaNote) : "")});
  }
  const std::string more =
      "<p>These are the first " + std::to_string(kMostRows) + " of " + std::to_string(groups.size()) + ".</p>";
  return table({"site", "key", "growth/hour", "allocated", "saved", "objects", "place and finding"}, rows,
               "No site holds enough to be listed.") +
         (groups.size() > kMostRows ? more : "");
}

std::string lines_table(const Report& report, StackPrinter& stacks) {
  const std::vector<ScriptLine> lines = ranked_lines(report);
  std::string rows;
  for (const ScriptLine& line : std::span(lines).first(std::min(lines.size(), kMostRows))) {
    Json frames = stacks.json(line.largest->stack);
    for (Json& frame : frames)
      frame["is_users"] = frame["file"] == line.place->file && frame["line"] == line.place->line;
    rows += cells({growth_text(line.growth_per_hour), size_text(line.kept_bytes),
                   stack_of(frames) + (line.is_doubtful() ? kDoubtfulLine : "")});
  }
  return report.script ? table({"growth/hour", "kept", "line"}, rows, "No line keeps enough to be listed.") : "";
}

std::string profile_table(const std::string& path) {
  std::ostringstream unused;
  const Json json = show_profile(unused, {{path}, ""}, {kMostRows, {}}, true);
  std::string rows;
  for (const Json& site : json["sites"]) {
    const std::string needs = site["needs"].is_null() ? "" : " It needs " + as_text(site["needs"]) + '.';
    if (site["leaks"] == true || site["policy"] != "auto" || site["guarded"] == true)
      rows += cells({site["id"].dump(), as_text(site["policy"]) + (site["guarded"] == true ? ", guarded" : ""),
                     as_text(site["reason"]) + needs + stack_of(site["stack"])});
  }
  return table({"site", "policy", "verdict"}, rows, "No site in the profile leaks.");
}

std::string errors_table(const Report& report, Symbolizer& symbolizer) {
  const Json json = errors_json(report, {kMostRows, {}}, symbolizer);
  std::string rows;
  for (const Json& error : json["errors"]) {
    rows += cells({error["count"].dump(), as_text(error["what"]) + "<br>The first: " + as_text(error["where"]) +
                                              stack_of(error["stack"]) + stack_of(error["freed"], "freed at ") +
                                              stack_of(error["allocated"], "allocated at ")});
  }
  return table({"times", "what"}, rows, "There have been none.");
}

}  // namespace

std::string html_page(const Report& report, const std::string& profile, Symbolizer& symbolizer) {
  std::random_device random;
  const std::string nonce = std::to_string(random()) + std::to_string(random()) + std::to_string(random());
  const Totals totals(report);
  const std::vector<SiteGroup> groups = ranked_groups(report, totals, symbolizer);
  StackPrinter stacks(report, symbolizer);
  std::string page = std::string(kHead) + "'nonce-" + nonce + "'\">\n" + std::string(kStyle);
  page += "<title>Stanch: " + as_text(report.command) + "</title></head>\n<body><h1>" + as_text(headline(report)) +
          "</h1>" + verdict_paragraph(report) + summary(report);
  const auto add = [&](const std::string& id, const char* title, const std::string& content) {
    page += "\n<section id=\"" + id + "\"><h2>" + title + "</h2>\n" + content + "</section>";
  };
  add("ram", "RAM against the limit", html::limit_chart(report));
  const std::string note = note_on_lines(report, std::span(groups).first(std::min(groups.size(), kMostRows)));
  if (report.script || !note.empty())
    add("lines", "Lines of the script", lines_table(report, stacks) + "<p>" + as_text(note) + "</p>");
  add("holders", "Where the process grows", shares_table(report));
  add("memory", "Memory of the growing sites, over time", html::memory_chart(report));
  add("timeline", "What each site would hold without Stanch, over time", html::sites_chart(report, groups, stacks));
  add("leaks", "What leaks, by call stack", html::flame_graph(groups, stacks));
  add("sites", "Sites", sites_table(groups, stacks));
  if (!profile.empty()) add("profile", "What training found", profile_table(profile));
  add("pages", "Page map", html::page_map(report));
  add("errors", "Dropped writes and heap errors", errors_table(report, symbolizer));
  return page + "\n<script nonce=\"" + nonce + "\">" + std::string(html::flame_script()) + "</script></body></html>\n";
}

}  // namespace stanch::inspect
