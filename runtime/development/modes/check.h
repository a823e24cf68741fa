// Check mode: every object has red zones or guard pages, and each error gets a full report.
#pragma once

namespace stanch::check {

void start();

}  // namespace stanch::check
