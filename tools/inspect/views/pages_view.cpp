#include <nlohmann/json.hpp>
#include <span>

#include "base/pages.h"
#include "tools/inspect/input/words.h"
#include "tools/inspect/views/totals.h"
#include "tools/inspect/views/views.h"

namespace stanch::inspect {
namespace {

constexpr size_t kMapRows = 16;
constexpr size_t kDefaultRows = 20;
constexpr size_t kStates = report::kSpanStateNames.size();

using Spans = std::vector<const Span*>;
using Cells = std::vector<std::vector<std::string>>;

std::string reason_of(const Span& span) {
  return span.reason ? std::string(report::kStayNames[static_cast<size_t>(*span.reason)]) : "";
}

std::string name_of(SpanState state) { return std::string(report::kSpanStateNames[static_cast<size_t>(state)]); }

/// A state's letter, in its colour if there is any.
std::string mark_of(size_t state, bool colour) {
  constexpr std::string_view kLetters = "Arpwm.Xs";
  constexpr std::array<int, kStates> kBackgrounds{41, 43, 45, 45, 42, 44, 47, 46};
  const std::string letter(1, kLetters[state]);
  return colour ? "\x1b[30;" + std::to_string(kBackgrounds[state]) + 'm' + letter + "\x1b[0m" : letter;
}

Spans chosen_spans(const Report& report, const Display& display) {
  Spans spans;
  for (const Span& span : report.spans) {
    if (display.site.value_or(span.site) == span.site) spans.push_back(&span);
  }
  return spans;
}

/// The addresses of the pages in each frame.
std::map<uint32_t, std::vector<uint64_t>> pages_by_frame(const Spans& spans) {
  std::map<uint32_t, std::vector<uint64_t>> frames;
  for (const Span* span : spans) {
    for (size_t page = 0; page < span->frames.size(); ++page) {
      if (span->frames[page] != 0) frames[span->frames[page]].push_back(span->address + page * kPageSize);
    }
  }
  return frames;
}

void print_table(std::ostream& out, const Cells& cells, std::string_view alignments, size_t all_rows,
                 const char* what) {
  out << '\n';
  for (const std::string& line : tabulate(cells, alignments)) out << line << '\n';
  if (all_rows >= cells.size())
    out << "... and " << all_rows + 1 - cells.size() << " more " << what << "; --all lists them.\n";
}

void print_map(std::ostream& out, const Spans& spans, const Display& display) {
  const size_t columns = std::clamp<size_t>(display.width, 32, 144) / 16 * 16 - 16;
  const PageCells map(spans, columns * kMapRows);
  const auto& totals = map.pages_by_state;
  out << spans.size() << " spans, " << size_text(map.pages * kPageSize) << ". Each cell is "
      << size_text(map.cell_pages * kPageSize) << ".\n";
  for (size_t index = 0; index < map.cells.size(); ++index) {
    if (index % columns == 0) out << '\n' << hex_text(map.cells[index].address) << ' ';
    out << mark_of(static_cast<size_t>(map.cells[index].state), display.colour);
  }
  out << "\n\n";
  for (size_t state = 0; state < kStates; ++state) {
    if (totals[state] == 0) continue;
    out << "  " << mark_of(state, display.colour) << ' ' << report::kSpanStateNames[state] << ' '
        << size_text(totals[state] * kPageSize);
  }
  out << '\n';
}

/// One span, or several of one site and state.
struct Group {
  const Span* oldest = nullptr;
  uint64_t spans = 0;
  uint64_t bytes = 0;
  uint64_t live_bytes = 0;

  void add(const Span& span) {
    if (oldest == nullptr || span.age_ms > oldest->age_ms) oldest = &span;
    ++spans;
    bytes += span.pages * kPageSize;
    live_bytes += span.live_bytes;
  }

  [[nodiscard]] std::vector<std::string> cells(std::string first) const {
    return {std::move(first),
            size_text(bytes),
            oldest->site != 0 ? std::to_string(oldest->site) : "-",
            class_text(oldest->slot_size),
            percent_text(live_bytes, bytes),
            time_text(static_cast<double>(oldest->age_ms) / 1000),
            name_of(oldest->state) + (oldest->reason ? ": " : "") + reason_of(*oldest)};
  }
};

void print_spans(std::ostream& out, const Spans& spans, size_t most) {
  Cells cells{{"span", "size", "site", "class", "occupancy", "age", "state"}};
  for (const Span* span : std::span(spans).first(std::min(most, spans.size()))) {
    Group one;
    one.add(*span);
    cells.push_back(one.cells(hex_text(span->address)));
  }
  print_table(out, cells, "<>>>>><", spans.size(), "spans");
}

void print_groups(std::ostream& out, const Spans& spans, size_t most) {
  std::map<std::tuple<uint64_t, uint64_t, SpanState, std::optional<report::Stay>>, Group> by_key;
  for (const Span* span : spans) by_key[{span->site, span->slot_size, span->state, span->reason}].add(*span);
  std::vector<Group> groups;
  groups.reserve(by_key.size());
  for (const auto& [key, group] : by_key) groups.push_back(group);
  std::ranges::stable_sort(groups, std::greater{}, &Group::bytes);

  Cells cells{{"spans", "size", "site", "class", "occupancy", "oldest", "state"}};
  for (const Group& group : std::span(groups).first(std::min(most, groups.size())))
    cells.push_back(group.cells(std::to_string(group.spans)));
  print_table(out, cells, ">>>>>><", groups.size(), "groups");
}

void print_frames(std::ostream& out, const Spans& spans, size_t most) {
  const auto frames = pages_by_frame(spans);
  if (frames.empty()) return;
  size_t pages = 0;
  Cells cells{{"frame", "pages", "addresses"}};
  for (const auto& [frame, addresses] : frames) {
    pages += addresses.size();
    if (cells.size() > most) continue;
    const size_t listed = most == SIZE_MAX ? addresses.size() : std::min<size_t>(addresses.size(), 4);
    std::string list;
    for (const uint64_t address : std::span(addresses).first(listed)) list += hex_text(address) + ' ';
    cells.push_back(
        {std::to_string(frame), std::to_string(addresses.size()), list + (listed < addresses.size() ? "..." : "")});
  }
  out << '\n' << pages << " merged pages share " << frames.size() << " frames.\n";
  print_table(out, cells, ">><", frames.size(), "frames");
}

}  // namespace

void print_pages(std::ostream& out, const Report& report, const Display& display) {
  const Spans spans = chosen_spans(report, display);
  out << headline(report) << "\n\n";
  if (spans.empty()) {
    out << "There are no spans.\n";
    return;
  }
  const size_t most = display.rows.value_or(kDefaultRows);
  print_map(out, spans, display);
  if (spans.size() > most) print_groups(out, spans, most);
  print_spans(out, spans, most);
  print_frames(out, spans, display.rows.value_or(kDefaultRows / 4));
}

Json pages_json(const Report& report, const Display& display) {
  const Spans spans = chosen_spans(report, display);
  Json json{{"page_bytes", kPageSize}, {"spans", Json::array()}, {"frames", Json::array()}};
  for (const Span* span : spans) {
    json["spans"].push_back(
        {{"address", hex_text(span->address)},
         {"pages", span->pages},
         {"site", span->site != 0 ? Json(span->site) : Json()},
         {"object_size", span->slot_size != 0 ? Json(span->slot_size) : Json()},
         {"live_bytes", span->live_bytes},
         {"live_pages", span->live_pages},
         {"occupancy", static_cast<double>(span->live_bytes) / static_cast<double>(span->pages * kPageSize)},
         {"age_ms", span->age_ms},
         {"state", name_of(span->state)},
         {"reason", span->reason ? Json(reason_of(*span)) : Json()}});
  }
  for (const auto& [frame, addresses] : pages_by_frame(spans)) {
    Json pages = Json::array();
    for (const uint64_t address : addresses) pages.push_back(hex_text(address));
    json["frames"].push_back({{"id", frame}, {"pages", std::move(pages)}});
  }
  return json;
}

}  // namespace stanch::inspect
