#pragma once

#include <span>
#include <string>
#include <vector>

namespace stanch::tools {

/// Runs `command` as a child, and then has stanch-inspect print its findings on standard error, with `view_flags`.
/// Ends as the command did.
int explain(std::span<char*> command, std::vector<std::string> view_flags);

}  // namespace stanch::tools
