// The client's side of the control channel.
#pragma once

#include <optional>

#include "base/owned.h"

namespace stanch::inspect {

/// The file that holds a fresh report from process `pid`, or nothing if it has no control socket. Throws a Failure if
/// it has one and there is no report to be had.
std::optional<Descriptor> request_report(int pid);

}  // namespace stanch::inspect
