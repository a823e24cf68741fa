#pragma once

#include "base/options.h"
#include "policies/heap/heap.h"

namespace stanch::test {

/// Gives the process its one heap, with the default options.
inline void set_up() {
  [[maybe_unused]] static const bool done = (read_options(options, nullptr, nullptr), heap.construct(1), true);
}

}  // namespace stanch::test
