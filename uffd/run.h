#pragma once

#include <atomic>

#include "base/pages.h"

namespace stanch {

class Segment;

/// Whole blocks, within one chunk, that age together. The mechanisms in this layer know nothing else about them.
struct Run {
  PageRange range;

  /// Whether a file may be mapped here. It is set before the mapping is made, so a forked child never underestimates.
  bool file_backed = false;

  /// The file is one that an earlier keeper wrote, in this process or a parent. We have no descriptor for it.
  bool inherited = false;

  /// The segment that is mapped here, if this keeper wrote it.
  Segment* segment = nullptr;

  /// The host has locked, protected or advised these pages, so they must stay as they are. Set while the gate is open
  /// or closed, and read by the keeper once it has passed the gate.
  std::atomic<bool> exempt{false};
};

}  // namespace stanch
