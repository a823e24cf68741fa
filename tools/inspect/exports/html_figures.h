// The charts and the map of the HTML page, as its markup.
#pragma once

#include "tools/inspect/views/site_groups.h"

namespace stanch::inspect::html {

/// For an element's content or an attribute's value.
std::string as_text(const std::string& text);
/// One entry of a legend. `words` are markup.
std::string key(std::string_view style, const std::string& words);

std::string limit_chart(const Report& report);
std::string memory_chart(const Report& report);
std::string sites_chart(const Report& report, std::span<const SiteGroup> groups, StackPrinter& stacks);
std::string page_map(const Report& report);

}  // namespace stanch::inspect::html
