// A misuse in words.
#pragma once

#include "base/text.h"
#include "policies/guard/incident.h"

namespace stanch::errors {

/// As in "Invalid write of size 4, dropped".
Text<128> what_happened(const Incident& incident, bool survived);
/// As in "0x1020 is 0 bytes after a block of size 32".
Text<128> whereabouts(const Incident& incident);

Line one_line(const Incident& incident, StackId stack, bool survived);

}  // namespace stanch::errors
