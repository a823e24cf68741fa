#pragma once

#include "tools/inspect/views/site_groups.h"

namespace stanch::inspect::html {

/// Its markup, which reads well without the script that adds zoom and search.
std::string flame_graph(std::span<const SiteGroup> groups, StackPrinter& stacks);
std::string_view flame_script();

}  // namespace stanch::inspect::html
