// What stanch why does in the snapshot of its final scan: before the objects are marked, and after.
#pragma once

#include "policies/leaks/objects.h"

namespace stanch::why {

void before_scan();
void write_findings(const leaks::Objects& objects, int process_id);

}  // namespace stanch::why
