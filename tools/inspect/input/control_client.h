// The client's side of the control channel.
#pragma once

#include <optional>
#include <string_view>

#include "base/owned.h"

namespace stanch::inspect {

/// The file that holds a fresh answer from the socket of process `pid` that has this prefix, or nothing if there is no
/// such socket. Throws a Failure if there is one and no answer is to be had.
std::optional<Descriptor> request_answer(int pid, std::string_view socket_prefix);

}  // namespace stanch::inspect
