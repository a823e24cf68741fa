// Pointers that only the kernel holds for the host: in epoll sets, in timers, and in pipes to itself.
#pragma once

#include <optional>
#include <string_view>

#include "base/vector.h"

namespace stanch::proof {

/// For the wrappers of calls that give the kernel a value which it shows to nobody. The span that `value` points into
/// is taken for reachable from then on. Safe in a signal handler.
void note_known_to_kernel(const void* value);
void note_timer();

/// Appends them to `bytes`, or says why some may be missing. For the keeper, in a pause.
std::optional<std::string_view> read_kernel_roots(Document& bytes);

}  // namespace stanch::proof
