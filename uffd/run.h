#pragma once

#include <algorithm>
#include <atomic>
#include <optional>

#include "base/check.h"
#include "base/counters.h"
#include "base/pages.h"

namespace stanch {

class Segment;

/// Names a frame: the place of its file among the keeper's, and its index there.
enum class FrameId : uint32_t { kNone = 0 };

enum class Merged : uint8_t { kNo, kInMemory, kOnDisk };

/// Set for good once the host may pin any of its memory, or the disk has failed a store. Set the flag and then close
/// the gate, so that the keeper sees it before it shares another span.
inline constinit std::atomic<bool> sharing_is_barred{false};

/// Set for good, in the same way, once the host has a descriptor that is open for O_DIRECT.
inline constinit std::atomic<bool> uses_direct_io{false};
/// Set for good once the host is known to have code that calls madvise behind libc's back.
inline constinit std::atomic<bool> advises_unseen{false};

inline bool may_share_objects_of(size_t size) {
  // A direct read lands in the file's page, so it would be lost if a fork made a private copy of that page meanwhile.
  constexpr size_t kSector = 512;
  return !sharing_is_barred && !(uses_direct_io && size >= kSector) && !(advises_unseen && size >= kPageSize);
}

/// Whole blocks, within one chunk, that age together. The mechanisms in this layer know nothing else about them.
struct Run {
  PageRange range;

  /// Whether a file may be mapped here. It is set before the mapping is made, so a forked child never underestimates.
  bool file_backed = false;

  /// Whether some of it maps frames, and where they are.
  Merged merged = Merged::kNo;

  /// It maps a segment that an earlier keeper wrote, in this process or a parent. We have no descriptor for it.
  bool inherited = false;

  /// Its segment is mapped shared, so the kernel can write its pages back and drop them, and a fork leaves them out.
  /// It is set last, and cleared either with the gate closed or by the keeper inside it.
  std::atomic<bool> shared{false};
  /// It is shared, or has not been written back since it was. The page cache may hold the only copy of its last writes.
  bool was_shared = false;
  /// Its bytes have been written to its segment. A run that is born in a segment is not spilled until it goes stale.
  bool spilled = false;
  /// Blocks of its dead pages have been punched out, so they must be reserved again before a store through a shared
  /// mapping.
  bool has_holes = false;
  /// How many of its pages the host has been seen to use. The others would take no RAM without us either.
  std::optional<uint16_t> used_pages;
  /// The size of the largest object that it may hold.
  size_t largest_object = SIZE_MAX;
  /// The segment that is mapped here, if this keeper wrote it.
  Segment* segment = nullptr;

  /// For each page, the frame that holds its objects, if this keeper merged it and it has not been split off.
  FrameId* frames = nullptr;

  /// The host has locked, protected or advised these pages, so they must stay as they are. Set while the gate is open
  /// or closed, and read by the keeper once it has passed the gate.
  std::atomic<bool> exempt{false};

  /// The host has given some of its pages a protection, a lock or lasting advice, or has unmapped or replaced some.
  std::atomic<bool> has_attributes{false};
  /// Some of its pages were lost with a failed write-back, and are inaccessible.
  std::atomic<bool> has_lost_pages{false};
  /// For the host's sake, all of it has been made anonymous memory again, though it still counts as `file_backed`.
  std::atomic<bool> is_anonymous_again{false};
  /// The host has asked for huge pages. Some kernels retry for ever to move one that is pinned, so it is never parked.
  std::atomic<bool> may_be_huge{false};

  /// The host may pin these pages or wait on them with a futex that is not private. Neither survives a shared mapping.
  std::atomic<bool> stays_private{false};
  /// The host has given the kernel an address in it, to keep where no scan can look.
  std::atomic<bool> is_known_to_kernel{false};

  /// The host has unmapped all of it, so its addresses must not be touched again.
  bool is_unmapped = false;
  /// Parking by mremap leaves a mapping that no longer merges with its neighbours.
  bool has_own_mapping = false;

  /// Whether dropping its pages would leave it different from fresh memory.
  [[nodiscard]] bool needs_remapping() const { return file_backed || exempt || may_be_huge || has_own_mapping; }

  void note_use(size_t pages) { used_pages = std::max(used_pages.value_or(0), static_cast<uint16_t>(pages)); }

  void mark_shared() {
    was_shared = true;
    count(Counter::kSharedBytes, range.size);
    shared = true;
  }
  /// Returns whether it was shared.
  bool unmark_shared() {
    if (!shared.exchange(false)) return false;
    uncount(Counter::kSharedBytes, range.size);
    return true;
  }

  void check_invariants() const {
    STANCH_CHECK(file_backed || (segment == nullptr && merged == Merged::kNo && !inherited));
    STANCH_CHECK(!file_backed || segment != nullptr || merged != Merged::kNo || inherited);
    STANCH_CHECK(!inherited || segment == nullptr);
    STANCH_CHECK(!shared || (segment != nullptr && merged == Merged::kNo));
    STANCH_CHECK(!spilled || segment != nullptr || inherited);
  }
};

}  // namespace stanch
