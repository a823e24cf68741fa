// Numbers and users' text, for people to read.
#pragma once

#include <string>
#include <vector>

#include "tools/inspect/input/report.h"

namespace stanch::inspect {

/// "512 B", "3.4 MiB", "120 GiB".
std::string size_text(uint64_t bytes);
/// With its sign.
std::string growth_text(int64_t bytes);
/// "250 ms", "42 s", "3.5 h".
std::string time_text(double seconds);
std::string percent_text(uint64_t part, uint64_t whole);
std::string hex_text(uint64_t value);
/// "256 B", or "large" for 0.
std::string class_text(uint64_t object_size);

/// `text` with nothing in it that a terminal would obey.
std::string printable(const std::string& text);

/// The first line of each view.
std::string headline(const Report& report);

/// Rows of cells in aligned columns. `alignments` has '<' or '>' for each column.
std::vector<std::string> tabulate(const std::vector<std::vector<std::string>>& rows, std::string_view alignments);

}  // namespace stanch::inspect
