// The figures of the HTML page. Their colours come from its style sheet, by class.
#pragma once

#include "tools/inspect/symbols/symbolizer.h"

namespace stanch::inspect::html {

/// Safe between tags and in a quoted attribute.
std::string as_text(const std::string& text);

std::string memory_chart(const Report& report);
std::string flame_graph(const Report& report, Symbolizer& symbolizer);
std::string page_map(const Report& report);

}  // namespace stanch::inspect::html
