// Sharing spans again that map the file privately, as they all do after a fork. For the keeper alone.
//
// A store to such a span makes an anonymous copy, which the kernel cannot write out. That is harmless while all of
// them could be copied. Once they could not, one pass over the heap would kill the process, so they do not wait for a
// watch: in a pause, their copies are written to the file, and the file is mapped shared.
#pragma once

#include "policies/aging/pause_batch.h"

namespace stanch {

class Resharing {
 public:
  Resharing(KeeperState& state, PauseBatch& pauses) : state_(state), pauses_(pauses) {}

  /// Moves one batch. Returns true if there may be another.
  bool step();

 private:
  struct Job {
    Span* span = nullptr;
    Segment* segment = nullptr;  ///< The span's own, or a new one if a child may still read that.
    bool is_in_place = false;
    bool has_written = false;
    bool is_done = false;
  };

  [[nodiscard]] bool suits(const Span& span) const;
  void plan();
  /// Writes the span's copies to its new blocks. False if it must stay as it is.
  bool write(Job& job, const Pause& pause);
  /// For neighbours in one segment, which have all been written.
  void map_shared(std::span<Job> row);
  void move_all(const Pause& pause);
  void conclude(const Job& job);

  KeeperState& state_;
  PauseBatch& pauses_;
  BoundedVector<Job, 1024> jobs_;
  Time resting_until_{};
};

}  // namespace stanch
