// Failure-oblivious handling of one faulting instruction: its valid bytes are read and written, its invalid stores are
// dropped, and its invalid loads get a value. For one thread at a time, with every signal blocked.
#pragma once

#include "base/bounded_vector.h"
#include "base/clock.h"
#include "policies/emulator/faulting.h"
#include "policies/guard/incident.h"

namespace stanch::oblivious {

/// Whether `address` is on one of the checker's inaccessible pages, or at least near a guarded object.
bool is_guard_address(uintptr_t address);

struct Handling {
  bool is_done = false;
  /// The first invalid load, and the first invalid store. If it is done and there are none, nothing is invalid now.
  BoundedVector<Incident, 2> incidents;
};

struct Tolerance {
  bool answers_all = false;  ///< Invalid loads are answered everywhere, and not only on guard pages.
  /// What is stored to a guard page is kept there for later loads, so that a program which reads its own overflow back
  /// takes the path that it always took.
  bool remembers = false;
};

/// The caller holds tracked_mutex.
Handling handle(const emulator::Faulting& instruction, Tolerance tolerance);

/// Counts faults against a steady rate and a burst. Plain logic.
class Storm {
 public:
  static constexpr int64_t kPerSecond = 10'000;
  static constexpr int64_t kBurst = 250'000;
  /// A loop that overruns a guarded object faults for every byte, and does no harm.
  static constexpr int64_t kGuardedFaultsForOne = 10;

  /// False once there have been too many.
  bool admit(Time time, bool is_guarded) {
    constexpr Duration kEach = Duration(1s) / kPerSecond;
    paid_until_ = std::max(paid_until_, time) + kEach / (is_guarded ? kGuardedFaultsForOne : 1);
    return paid_until_ - time <= kBurst * kEach;
  }

 private:
  Time paid_until_{};
};

}  // namespace stanch::oblivious
