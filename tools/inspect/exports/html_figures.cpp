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

/// The axes of a chart of bytes over the process's life, and areas on them.
class Chart {
 public:
  Chart(const std::vector<Moment>& moments, uint64_t most, const char* label)
      : moments_(moments),
        top_(std::bit_ceil(std::max<uint64_t>(most, kMiB))),
        end_(static_cast<double>(std::max<uint64_t>(moments.back().uptime_ms, 1))) {
    constexpr int kRules = 4;
    out_ << R"(<svg viewBox="0 0 1000 260" role="img" aria-label=")" << label << "\">";
    for (int rule = 0; rule <= kRules; ++rule) {
      const uint64_t bytes = top_ / kRules * rule;
      out_ << "<path class=\"rule\" d=\"M" << kLeft << ' ' << y(bytes) << 'h' << kWidth
           << "\"/><text text-anchor=\"end\" x=\"" << kLeft - 6 << "\" y=\"" << y(bytes) + 4 << "\">"
           << size_text(bytes) << "</text><text text-anchor=\"middle\" x=\"" << kLeft + kWidth * rule / kRules
           << "\" y=\"250\">" << time_text(end_ * rule / kRules / 1000) << "</text>";
    }
  }

  /// Each area covers the lower part of the one before.
  template <class BytesAt>
  void area(const std::string& style, BytesAt bytes_at, const std::string& title = "") {
    out_ << "<polygon class=\"" << style << "\" points=\"" << x(moments_.front()) << ',' << y(0);
    for (const Moment& moment : moments_) out_ << ' ' << x(moment) << ',' << y(bytes_at(moment));
    out_ << ' ' << x(moments_.back()) << ',' << y(0) << "\"><title>" << (title.empty() ? style : title)
         << "</title></polygon>";
  }

  void line(const char* style, uint64_t bytes) {
    out_ << "<path class=\"" << style << "\" d=\"M" << kLeft << ' ' << y(bytes) << 'h' << kWidth << "\"/>";
  }

  [[nodiscard]] std::string with_keys(const std::string& keys) const {
    return out_.str() + "</svg><p class=\"keys\">" + keys + "</p>";
  }

 private:
  static constexpr double kLeft = 70, kTop = 10, kWidth = 890, kHeight = 220;

  [[nodiscard]] double x(const Moment& moment) const {
    return kLeft + kWidth * static_cast<double>(moment.uptime_ms) / end_;
  }
  [[nodiscard]] double y(uint64_t bytes) const {
    return kTop + kHeight * (1 - static_cast<double>(std::min(bytes, top_)) / static_cast<double>(top_));
  }

  const std::vector<Moment>& moments_;
  uint64_t top_;
  double end_;
  std::ostringstream out_;
};

}  // namespace

std::string key(std::string_view style, const std::string& words) {
  return "<span><i class=\"" + std::string(style) + "\"></i>" + words + "</span>";
}

std::string as_text(const std::string& text) {
  std::string escaped;
  for (const char letter : printable(text))
    escaped += std::string_view("&<>\"'").find(letter) != std::string_view::npos ? "&#" + std::to_string(letter) + ';'
                                                                                 : std::string(1, letter);
  return escaped;
}

std::string limit_chart(const Report& report) {
  const std::vector<Moment>& moments = report.timeline;
  if (moments.size() < 2 || moments.back().anonymous_bytes == 0)
    return "<p>This report has no history of the process's RAM.</p>";
  const uint64_t most = std::ranges::max(moments, {}, &Moment::anonymous_bytes).anonymous_bytes;
  const uint64_t limit = report.memory ? report.memory->limit_bytes : 0;
  // A whole machine's memory would flatten the curve.
  const bool shows_limit = limit != 0 && limit < 32 * most;
  Chart chart(moments, std::max(most, shows_limit ? limit : 0), "RAM against the limit");
  chart.area(
      "ram", [](const Moment& moment) { return moment.anonymous_bytes; }, "RAM");
  if (shows_limit) chart.line("limit", limit);
  const std::string limit_words = "the limit, " + size_text(limit) + (shows_limit ? "" : ", is far above");
  return chart.with_keys(key("ram", "RAM that the kernel cannot take back") +
                         (limit != 0 ? key("limit", limit_words) : ""));
}

std::string memory_chart(const Report& report) {
  const std::vector<Moment>& moments = report.timeline;
  if (moments.size() < 2) return "<p>The runtime has had nothing to watch yet.</p>";
  const auto gross = [](const Moment& moment) { return moment.span_bytes + moment.ended_bytes; };
  const auto less = [](const Moment& moment, uint64_t bytes) {
    return moment.span_bytes - std::min(moment.span_bytes, bytes);
  };
  const auto held = [&](const Moment& moment) { return less(moment, moment.spilled_bytes + moment.merged_bytes); };
  Chart chart(moments, gross(std::ranges::max(moments, {}, gross)), "Memory over time");
  chart.area("ended", gross);
  chart.area("spilled", [](const Moment& moment) { return moment.span_bytes; });
  chart.area("merged", [&](const Moment& moment) { return less(moment, moment.spilled_bytes); });
  chart.area("held", held);
  const Moment& last = moments.back();
  return chart.with_keys(
      key("held", "not moved " + size_text(held(last))) + key("merged", "packed " + size_text(last.merged_bytes)) +
      key("spilled", "moved to disk " + size_text(last.spilled_bytes)) +
      (last.ended_bytes != 0 ? key("ended", "reused or reclaimed " + size_text(last.ended_bytes)) : ""));
}

std::string sites_chart(const Report& report, std::span<const SiteGroup> groups, StackPrinter& stacks) {
  constexpr size_t kColours = 6;
  const std::vector<Moment>& moments = report.timeline;
  if (moments.size() < 2 || moments.back().site_bytes.empty()) return "<p>This report has no history of its sites.</p>";
  groups = groups.first(std::min(groups.size(), kColours));
  // Of the first `count` groups; beyond the last, of every site.
  const auto sum = [&](const Moment& moment, size_t count) {
    uint64_t total = 0;
    for (const auto& [site, bytes] : moment.site_bytes) {
      const auto group = std::ranges::find_if(groups, [id = site](const SiteGroup& each) { return each.has(id); });
      total += static_cast<size_t>(group - groups.begin()) < count ? bytes : 0;
    }
    return total;
  };
  const auto all = [&](const Moment& moment) { return sum(moment, SIZE_MAX); };
  Chart chart(moments, all(std::ranges::max(moments, {}, all)), "Sites over time");
  chart.area("used", all, "other sites");
  std::string keys = key("used", "other sites");
  for (size_t count = groups.size(); count != 0; --count) {
    const std::string style = "site" + std::to_string(count);
    const std::string name = as_text(stacks.statement(groups[count - 1].largest().stack));
    chart.area(
        style, [&](const Moment& moment) { return sum(moment, count); }, name);
    keys.insert(0, key(style, name));
  }
  return chart.with_keys(keys);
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
