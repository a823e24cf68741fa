#include "tools/inspect/exports/html_figures.h"

#include <algorithm>
#include <bit>
#include <sstream>

#include "base/files.h"
#include "base/pages.h"
#include "tools/inspect/input/words.h"
#include "tools/inspect/views/totals.h"

namespace stanch::inspect::html {
namespace {

std::string key(std::string_view style, const std::string& words) {
  return "<span><i class=\"" + std::string(style) + "\"></i>" + words + "</span>";
}

struct Flame {
  std::string name;
  std::string place;
  Holdings bytes{};
  std::vector<Flame> callees{};

  Flame& callee(const std::string& callee_name, const std::string& callee_place) {
    const auto known = std::ranges::find(callees, callee_name, &Flame::name);
    return known != callees.end() ? *known : callees.emplace_back(Flame{callee_name, callee_place});
  }
};

void draw(std::ostream& out, Flame& flame, uint64_t outer, uint64_t all) {
  constexpr uint64_t kNarrowest = 1000;
  const Holdings& bytes = flame.bytes;
  if (bytes.gross() < all / kNarrowest) return;
  out << "<div style=\"width:" << 100 * static_cast<double>(bytes.gross()) / static_cast<double>(outer)
      << "%\"><p class=\"" << (bytes.saved() * 2 > bytes.gross() ? "stale" : "used") << "\" title=\""
      << as_text(flame.name) << "&#10;" << as_text(flame.place) << "&#10;" << size_text(bytes.gross()) << ", "
      << percent_text(bytes.saved(), bytes.gross()) << " saved\">" << as_text(flame.name) << "</p>";
  std::ranges::stable_sort(flame.callees, std::greater{}, [](const Flame& callee) { return callee.bytes.gross(); });
  for (Flame& callee : flame.callees) draw(out, callee, bytes.gross(), all);
  out << "</div>";
}

/// Outermost first, from main if that is in sight.
std::vector<std::pair<std::string, std::string>> path_of(const Report& report, const Site& site,
                                                         Symbolizer& symbolizer) {
  constexpr size_t kDeepest = 100;
  std::vector<std::pair<std::string, std::string>> path;
  for (const ReturnAddress& address : site.stack) {
    const std::string offset =
        (address.module ? std::string(file_name_of(report.modules[*address.module].path)) + '+' : "") +
        hex_text(address.offset);
    for (const SourceFrame& frame : symbolizer.describe(report, address)) {
      path.emplace(path.begin(), frame.function.empty() ? offset : frame.function,
                   frame.file.empty() ? offset : frame.file + ':' + std::to_string(frame.line));
      if (frame.function == "main" || path.size() == kDeepest) return path;
    }
  }
  return path;
}

}  // namespace

std::string as_text(const std::string& text) {
  std::string escaped;
  for (const char letter : printable(text))
    escaped += std::string_view("&<>\"'").find(letter) != std::string_view::npos ? "&#" + std::to_string(letter) + ';'
                                                                                 : std::string(1, letter);
  return escaped;
}

std::string memory_chart(const Report& report) {
  const std::vector<Moment>& moments = report.timeline;
  if (moments.size() < 2) return "<p>The runtime has had nothing to watch yet.</p>";
  constexpr double kLeft = 70, kTop = 10, kWidth = 890, kHeight = 220;
  constexpr int kRules = 4;
  const auto gross = [](const Moment& moment) { return moment.span_bytes + moment.ended_bytes; };
  const uint64_t top = std::bit_ceil(std::max(gross(std::ranges::max(moments, {}, gross)), uint64_t{kMiB}));
  const auto end = static_cast<double>(std::max<uint64_t>(moments.back().uptime_ms, 1));
  const auto x = [&](const Moment& moment) { return kLeft + kWidth * static_cast<double>(moment.uptime_ms) / end; };
  const auto y = [&](uint64_t bytes) {
    return kTop + kHeight * (1 - static_cast<double>(std::min(bytes, top)) / static_cast<double>(top));
  };

  std::ostringstream out;
  out << R"(<svg viewBox="0 0 1000 260" role="img" aria-label="Memory over time">)";
  for (int rule = 0; rule <= kRules; ++rule) {
    const uint64_t bytes = top / kRules * rule;
    out << "<path class=\"rule\" d=\"M" << kLeft << ' ' << y(bytes) << 'h' << kWidth
        << "\"/><text text-anchor=\"end\" x=\"" << kLeft - 6 << "\" y=\"" << y(bytes) + 4 << "\">" << size_text(bytes)
        << "</text><text text-anchor=\"middle\" x=\"" << kLeft + kWidth * rule / kRules << "\" y=\"250\">"
        << time_text(end * rule / kRules / 1000) << "</text>";
  }
  // Each area covers the lower part of the one before, which leaves what is in RAM at the bottom.
  const auto area = [&](const char* style, auto bytes_at) {
    out << "<polygon class=\"" << style << "\" points=\"" << x(moments.front()) << ',' << y(0);
    for (const Moment& moment : moments) out << ' ' << x(moment) << ',' << y(bytes_at(moment));
    out << ' ' << x(moments.back()) << ',' << y(0) << "\"/>";
  };
  const auto less = [](const Moment& moment, uint64_t bytes) {
    return moment.span_bytes - std::min(moment.span_bytes, bytes);
  };
  area("ended", gross);
  area("spilled", [](const Moment& moment) { return moment.span_bytes; });
  area("merged", [&](const Moment& moment) { return less(moment, moment.spilled_bytes); });
  area("held", [&](const Moment& moment) { return less(moment, moment.spilled_bytes + moment.merged_bytes); });
  const Moment& last = moments.back();
  return out.str() + "</svg><p class=\"keys\">" +
         key("held", "held in RAM " + size_text(less(last, last.spilled_bytes + last.merged_bytes))) +
         key("merged", "merged " + size_text(last.merged_bytes)) +
         key("spilled", "spilled " + size_text(last.spilled_bytes)) +
         (last.ended_bytes != 0 ? key("ended", "reused or reclaimed " + size_text(last.ended_bytes)) : "") + "</p>";
}

std::string flame_graph(const Report& report, Symbolizer& symbolizer) {
  const Totals totals(report);
  Flame root{"all sites", ""};
  for (const Site& site : report.sites) {
    const Holdings& bytes = totals.by_site.at(site.id);
    if (bytes.gross() == 0) continue;
    Flame* flame = &root;
    root.bytes += bytes;
    for (const auto& [name, place] : path_of(report, site, symbolizer))
      (flame = &flame->callee(name, place))->bytes += bytes;
  }
  if (root.bytes.gross() == 0) return "<p>No site holds enough to be drawn.</p>";
  std::ostringstream out;
  draw(out, root, root.bytes.gross(), root.bytes.gross());
  return "<div class=\"flame\">" + out.str() + "</div><p class=\"keys\">" +
         key("stale", "a leak: mostly stale, reused or reclaimed") + key("used", "in use, or too young to tell") +
         "</p>";
}

std::string page_map(const Report& report) {
  constexpr uint64_t kMostCells = 2048;
  if (report.spans.empty()) return "<p>There are no spans.</p>";
  std::vector<const Span*> spans(report.spans.size());
  std::ranges::transform(report.spans, spans.begin(), [](const Span& span) { return &span; });
  const PageCells map(spans, kMostCells);
  std::ostringstream out;
  out << "<p>Spans in address order. Each cell is " << size_text(map.cell_pages * kPageSize)
      << ".</p><div class=\"map\">";
  for (const PageCells::Cell& cell : map.cells) {
    const std::string_view state = report::kSpanStateNames[static_cast<size_t>(cell.state)];
    out << "<i class=\"" << state << "\" title=\"" << hex_text(cell.address) << ", site " << cell.site << ", " << state
        << "\"></i>";
  }
  out << "</div><p class=\"keys\">";
  for (size_t state = 0; state < map.pages_by_state.size(); ++state) {
    const std::string name(report::kSpanStateNames[state]);
    if (map.pages_by_state[state] != 0) out << key(name, name + ' ' + size_text(map.pages_by_state[state] * kPageSize));
  }
  return out.str() + "</p>";
}

}  // namespace stanch::inspect::html
