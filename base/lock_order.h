// The order in which the runtime's locks are taken. A debug build checks it on every thread.
#pragma once

#include <cstdint>

#include "base/check.h"
#include "base/thread_block.h"

/// lock_order::held() of a host thread. In a debug build the entry points read it too, and trap an allocation under a
/// lock.
extern "C" {
inline constinit thread_local uint32_t stanch_held_locks = 0;
}

namespace stanch {

/// A thread may wait for a lock only while it holds none of the same or a later rank.
enum class LockRank : uint8_t {
  kUnranked,  ///< Taken in signal handlers or around all the others, and so not checked.
  kKeeper,
  kSites,
  kTracked,
  kStacks,
  kHeap,
  kArena,
  kGate,  ///< Held by the keeper as a gate::Pass.
  kSharing,
  kFaults,  ///< The lock of a thread that answers a userfaultfd.
};

namespace lock_order {

/// One bit for each rank that this thread holds.
inline uint32_t& held() {
  ThreadBlock* ours = ThreadBlock::current();
  return ours != nullptr ? ours->held_locks : stanch_held_locks;
}

constexpr uint32_t bit(LockRank rank) { return rank == LockRank::kUnranked ? 0 : 1U << static_cast<unsigned>(rank); }

inline void check_may_wait(LockRank rank) { STANCH_CHECK(rank == LockRank::kUnranked || held() < bit(rank)); }
inline void note_taken(LockRank rank) {
  if constexpr (kChecksInvariants) held() |= bit(rank);
}
inline void note_released(LockRank rank) {
  if constexpr (kChecksInvariants) held() &= ~bit(rank);
}

}  // namespace lock_order
}  // namespace stanch
