// Taking a snapshot of the process and marking its objects.
#pragma once

#include "policies/leaks/objects.h"
#include "uffd/snapshot.h"

namespace stanch::leaks {

struct Amount {
  uint64_t bytes = 0;
  uint64_t blocks = 0;

  void operator+=(Amount more) {
    bytes += more.bytes;
    blocks += more.blocks;
  }
};

/// Indexed by Reach.
using SiteTotals = std::array<Amount, 4>;

/// What the snapshot's process gets to work with.
struct Marked {
  const Objects& objects;
  /// Indexed as Object::site.
  std::span<const SiteTotals> sites;
  /// If not, some thread could not be paused, and nothing is called more than possibly lost.
  bool is_complete;
  int process_id;  ///< The host's.
};

class Scan {
 public:
  /// What the snapshot's process hands back.
  struct Outcome {
    bool finished = false;
    uint64_t findings = 0;
    uint64_t errors = 0;
    uint32_t problem_line = 0;
    Line problem;
  };
  using Body = void (*)(const Marked&, Outcome&, void* argument);

  struct Caller {
    uintptr_t stack_pointer = 0;  ///< Where a host thread's live stack begins. 0 for the keeper.
    uintptr_t interrupted_at = 0;
    bool is_ending = false;
    /// If set, it runs in the snapshot before the marking, which then notes in each record where it was reached from.
    void (*before_noting_holders)() = nullptr;
  };

  /// Runs `body` in a snapshot, once its objects are marked. For the keeper, or for a host thread that is inside the
  /// runtime while there is none and is ending the process; that one waits for the snapshot. Returns 0 or an errno.
  int begin(const Caller& caller, Body body, void* argument);

  Snapshot& snapshot() { return snapshot_; }
  /// Valid once the snapshot has ended.
  [[nodiscard]] const Outcome& outcome() const { return *reinterpret_cast<const Outcome*>(shared_.page(0)); }

 private:
  Snapshot snapshot_;
  Mapping shared_;
};

}  // namespace stanch::leaks
