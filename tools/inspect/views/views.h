// The views of a report. Each has a form for people and a form for programs, and the second is never cut short.
#pragma once

#include "tools/inspect/symbols/stacks.h"

namespace stanch::inspect {

struct Display {
  std::optional<size_t> rows;    ///< The most rows to list; each view has its own default.
  std::optional<uint64_t> site;  ///< Show only this site.
  size_t width = 80;
  bool colour = false;
  bool full_stacks = false;
};

void print_status(std::ostream& out, const Report& report);
Json status_json(const Report& report);

void print_sites(std::ostream& out, const Report& report, const Display& display, Symbolizer& symbolizer);
Json sites_json(const Report& report, const Display& display, Symbolizer& symbolizer);

std::string error_totals(const Report& report);
void print_errors(std::ostream& out, const Report& report, const Display& display, Symbolizer& symbolizer);
Json errors_json(const Report& report, const Display& display, Symbolizer& symbolizer);

void print_pages(std::ostream& out, const Report& report, const Display& display);
Json pages_json(const Report& report, const Display& display);

}  // namespace stanch::inspect
