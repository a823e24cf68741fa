#include "tools/inspect/views/script_lines.h"

#include <nlohmann/json.hpp>

#include "tools/inspect/input/words.h"
#include "tools/inspect/symbols/arenas.h"

namespace stanch::inspect {
namespace {

constexpr size_t kLineRows = 5;
/// A line that has stopped growing, such as an import, must keep this many times as much to come first.
constexpr uint64_t kWeightOfGrowth = 8;

const NamedFrame& own_frame(const ScriptStack& each) {
  const auto rank = [](const ReturnAddress& frame) { return !frame.named ? 2 : frame.named->is_library ? 1 : 0; };
  return *std::ranges::min_element(each.stack, {}, rank)->named;
}

}  // namespace

std::string ScriptLine::text() const { return printable(place->text()); }

std::vector<ScriptLine> ranked_lines(const Report& report) {
  if (!report.script) return {};
  std::map<std::pair<std::string, int>, ScriptLine> by_place;
  for (const ScriptStack& each : report.script->stacks) {
    const NamedFrame& place = own_frame(each);
    ScriptLine& line = by_place[{place.file, place.line}];
    if (line.largest == nullptr || each.kept_bytes > line.largest->kept_bytes)
      line.largest = &each, line.place = &place;
    line.kept_bytes += each.kept_bytes;
    line.recyclable_bytes += each.recyclable_bytes;
    line.growth_per_hour = std::clamp(line.growth_per_hour + each.bytes_per_hour, INT64_MIN / 2, INT64_MAX / 2);
  }
  std::vector<ScriptLine> lines;
  lines.reserve(by_place.size());
  for (const auto& [place, line] : by_place) lines.push_back(line);
  std::ranges::stable_sort(lines, std::greater{}, [](const ScriptLine& line) {
    // A line that takes objects over from a doubtful one has at least the container that it puts them in.
    const uint64_t bytes = line.is_doubtful() ? line.kept_bytes / 64 : line.kept_bytes;
    return bytes * (line.growth_per_hour > 0 ? kWeightOfGrowth : 1);
  });
  return lines;
}

std::string note_on_lines(const Report& report, std::span<const SiteGroup> groups) {
  if (report.script) {
    if (report.script->recycled_bytes < (1 << 20)) return "";
    return "Another " + size_text(report.script->recycled_bytes) + " is kept in objects that " +
           printable(report.script->interpreter) + " has recycled, which no line can be named for.";
  }
  const bool was_tried = std::ranges::any_of(
      report.messages, [](const std::string& message) { return message.find("RUNTIME_SCRIPTS") != std::string::npos; });
  for (const SiteGroup& group : groups) {
    if (const std::string_view name = readable_interpreter(group.largest(), report); !name.empty() && !was_tried)
      return "With RUNTIME_SCRIPTS=on, this also names the lines of " + std::string(name) + " that keep the memory.";
  }
  return "";
}

void print_lines(std::ostream& out, const Report& report, const Display& display, StackPrinter& stacks) {
  const std::vector<ScriptLine> lines = ranked_lines(report);
  if (lines.empty()) return;
  const size_t shown = std::min(lines.size(), display.rows.value_or(kLineRows));
  std::vector<std::vector<std::string>> cells{
      {"growth/hour", "kept", "line of " + printable(report.script->interpreter)}};
  for (const ScriptLine& line : std::span(lines).first(shown))
    cells.push_back({growth_text(line.growth_per_hour), size_text(line.kept_bytes), line.text()});
  const std::vector<std::string> rows = tabulate(cells, ">><");
  out << rows.front() << '\n';
  for (size_t index = 0; index < shown; ++index) {
    out << (display.colour ? "\x1b[1m" : "") << rows[index + 1] << (display.colour ? "\x1b[0m\n" : "\n");
    if (lines[index].is_doubtful()) out << "      " << kDoubtfulLine << '\n';
    stacks.print(out, lines[index].largest->stack);
  }
  if (shown < lines.size()) out << shown << " of " << lines.size() << " lines; --top N or --all lists more.\n";
  out << '\n';
}

Json lines_json(const Report& report, const Display& display, StackPrinter& stacks) {
  Json entries = Json::array();
  for (const ScriptLine& line : ranked_lines(report)) {
    if (entries.size() == display.rows) break;
    entries.push_back({{"place", line.text()},
                       {"function", line.place->function},
                       {"file", line.place->file},
                       {"line", line.place->line},
                       {"kept_bytes", line.kept_bytes},
                       {"growth_bytes_per_hour", line.growth_per_hour},
                       {"is_doubtful", line.is_doubtful()},
                       {"stack", stacks.json(line.largest->stack)}});
  }
  return entries;
}

}  // namespace stanch::inspect
