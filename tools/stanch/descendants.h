// Waiting for the daemons and workers that a command leaves behind.
#pragma once

#include <vector>

namespace stanch::tools {

/// Makes orphans among our descendants our children. Call it before starting the command.
void adopt_orphans();

/// Waits for every child: on a terminal until they end, and otherwise for a short while, since a script may want to
/// go on and use them. A signal is passed on to them, and a second ends the wait. Returns those that still run.
std::vector<int> await_descendants(bool may_speak);

}  // namespace stanch::tools
