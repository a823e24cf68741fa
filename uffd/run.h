#pragma once

#include <atomic>

#include "base/check.h"
#include "base/pages.h"

namespace stanch {

class Segment;

/// Names a frame: the place of its file among the keeper's, and its index there.
enum class FrameId : uint32_t { kNone = 0 };

enum class Merged : uint8_t { kNo, kInMemory, kOnDisk };

/// Whole blocks, within one chunk, that age together. The mechanisms in this layer know nothing else about them.
struct Run {
  PageRange range;

  /// Whether a file may be mapped here. It is set before the mapping is made, so a forked child never underestimates.
  bool file_backed = false;

  /// Whether some of it maps frames, and where they are.
  Merged merged = Merged::kNo;

  /// It maps a segment that an earlier keeper wrote, in this process or a parent. We have no descriptor for it.
  bool inherited = false;

  /// The segment that is mapped here, if this keeper wrote it.
  Segment* segment = nullptr;

  /// For each page, the frame that holds its objects, if this keeper merged it and it has not been split off.
  FrameId* frames = nullptr;

  /// The host has locked, protected or advised these pages, so they must stay as they are. Set while the gate is open
  /// or closed, and read by the keeper once it has passed the gate.
  std::atomic<bool> exempt{false};

  /// The host has asked for huge pages. Some kernels retry for ever to move one that is pinned, so it is never parked.
  std::atomic<bool> may_be_huge{false};

  /// Parking by mremap leaves a mapping that no longer merges with its neighbours.
  bool has_own_mapping = false;

  /// Whether dropping its pages would leave it different from fresh memory.
  [[nodiscard]] bool needs_remapping() const { return file_backed || exempt || may_be_huge || has_own_mapping; }

  void check_invariants() const {
    STANCH_CHECK(file_backed || (segment == nullptr && merged == Merged::kNo && !inherited));
    STANCH_CHECK(!file_backed || segment != nullptr || merged != Merged::kNo || inherited);
    STANCH_CHECK(!inherited || segment == nullptr);
  }
};

}  // namespace stanch
