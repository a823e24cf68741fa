// When this process last took part in a fork. The fork handlers write these, and any thread may read them.
#pragma once

#include <atomic>

#include "base/clock.h"

namespace stanch::fork_times {

inline constinit std::atomic<Time> as_parent{};
/// What is older than this was inherited.
inline constinit std::atomic<Time> as_child{};

}  // namespace stanch::fork_times
