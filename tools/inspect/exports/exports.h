// A report in the forms that other tools read.
#pragma once

#include <span>

#include "tools/inspect/symbols/symbolizer.h"

namespace stanch::inspect {

/// Prometheus's text format.
std::string metrics_text(std::span<const Report> reports, Symbolizer& symbolizer);

/// pprof's profile.proto, compressed.
std::string heap_profile(const Report& report, Symbolizer& symbolizer);

/// One HTML page that needs nothing else. `profile` is the path of one whose verdicts to add, or empty.
std::string html_page(const Report& report, const std::string& profile, Symbolizer& symbolizer);

/// Replaces the file in one step, so that a reader never sees half of it. An empty path is standard output.
void write_export(const std::string& path, const std::string& content);

}  // namespace stanch::inspect
