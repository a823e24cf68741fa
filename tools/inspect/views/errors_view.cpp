#include <nlohmann/json.hpp>

#include "tools/inspect/input/words.h"
#include "tools/inspect/views/views.h"

namespace stanch::inspect {
namespace {

constexpr size_t kErrorRows = 20;

std::vector<const Error*> most_frequent(const Report& report, size_t most) {
  std::vector<const Error*> errors;
  errors.reserve(report.errors.size());
  for (const Error& error : report.errors) errors.push_back(&error);
  std::ranges::stable_sort(errors, std::greater{}, &Error::count);
  errors.resize(std::min(errors.size(), most));
  return errors;
}

}  // namespace

std::string error_totals(const Report& report) {
  const auto total = [&](const char* name) { return std::to_string(report.counter(name)); };
  return total("dropped_writes") + " writes dropped, " + total("answered_reads") + " reads given a value, " +
         total("heap_errors") + " other heap errors, " + total("escaped_loops") + " loops ended";
}

void print_errors(std::ostream& out, const Report& report, const Display& display, Symbolizer& symbolizer) {
  StackPrinter stacks(report, symbolizer, display.full_stacks);
  const std::vector<const Error*> errors = most_frequent(report, display.rows.value_or(kErrorRows));
  out << headline(report) << "\n\n" << error_totals(report) << '\n';
  for (const Error* error : errors) {
    out << '\n' << error->count << " x " << printable(error->what) << '\n';
    stacks.print(out, error->stack);
    out << "  The first: " << printable(error->where) << '\n';
    stacks.print(out, error->freed);
    if (!error->freed.empty()) out << "  It was allocated at\n";
    stacks.print(out, error->allocated);
  }
  if (errors.size() < report.errors.size())
    out << '\n' << errors.size() << " of " << report.errors.size() << " places; --top N or --all lists more.\n";
  stacks.print_stripped(out);
}

Json errors_json(const Report& report, const Display& display, Symbolizer& symbolizer) {
  StackPrinter stacks(report, symbolizer, display.full_stacks);
  Json json;
  for (const char* name : {"dropped_writes", "answered_reads", "heap_errors", "escaped_loops"})
    json["totals"][name] = report.counter(name);
  json["errors"] = Json::array();
  for (const Error* error : most_frequent(report, display.rows.value_or(SIZE_MAX))) {
    json["errors"].push_back({{"kind", error->kind},
                              {"count", error->count},
                              {"what", error->what},
                              {"where", error->where},
                              {"stack", stacks.json(error->stack)},
                              {"allocated", stacks.json(error->allocated)},
                              {"freed", stacks.json(error->freed)}});
  }
  return json;
}

}  // namespace stanch::inspect
