// The runtime's lock. It calls no libc, uses no thread-local storage, and its zero state is unlocked.
#pragma once

#include <optional>
#include <utility>

#include "base/futex.h"
#include "base/libc.h"
#include "base/lock_order.h"
#include "base/signals.h"

#ifdef __clang__
#define STANCH_LOCKING(annotation) __attribute__((annotation))
#else
#define STANCH_LOCKING(annotation)
#endif
#define GUARDED_BY(mutex) STANCH_LOCKING(guarded_by(mutex))
#define REQUIRES(mutex) STANCH_LOCKING(requires_capability(mutex))
#define UNCHECKED_LOCKING STANCH_LOCKING(no_thread_safety_analysis)

namespace stanch {

class STANCH_LOCKING(capability("mutex")) Mutex {
 public:
  constexpr explicit Mutex(LockRank rank = LockRank::kUnranked) : rank_(rank) {}

  /// Some collectors hold every other thread in a signal handler while they map and unmap memory. From this call on, no
  /// thread can be caught holding one of the locks that such a call waits for.
  static void block_signals_from_now_on() { blocks_signals_.store(true, std::memory_order_relaxed); }

  void lock() STANCH_LOCKING(acquire_capability()) UNCHECKED_LOCKING {
    const bool blocks = blocks_signals_.load(std::memory_order_relaxed) && !libc::is_single_threaded() &&
                        (rank_ == LockRank::kStacks || rank_ == LockRank::kHeap || rank_ == LockRank::kArena);
    blocks && !held_for_my_fork() ? acquire_blocking_signals() : acquire();
  }
  bool try_lock() STANCH_LOCKING(try_acquire_capability(true)) {
    uint32_t expected = kFree;
    if (!state_.compare_exchange_strong(expected, kHeld, std::memory_order_acquire)) return held_for_my_fork();
    lock_order::note_taken(rank_);
    return true;
  }
  void unlock() STANCH_LOCKING(release_capability()) UNCHECKED_LOCKING {
    if (held_for_my_fork()) return;
    STANCH_CHECK(is_locked());
    lock_order::note_released(rank_);
    const std::optional<SignalSet> mask = std::exchange(mask_to_restore_, std::nullopt);
    if (state_.exchange(kFree, std::memory_order_release) == kContended) wake(state_, 1);
    if (mask) set_signal_mask(*mask);
  }

  /// Holds the lock across a fork. Other libraries' fork handlers run meanwhile and may allocate or free, so the
  /// forking thread, and no other, may take the lock again without waiting.
  void lock_for_fork() UNCHECKED_LOCKING {
    acquire();
    forker_.store(__builtin_thread_pointer(), std::memory_order_relaxed);
  }
  void unlock_after_fork() UNCHECKED_LOCKING {
    forker_.store(nullptr, std::memory_order_relaxed);
    unlock();
  }

  [[nodiscard]] bool is_held_for_fork() const { return forker_.load(std::memory_order_relaxed) != nullptr; }
  [[nodiscard]] bool is_locked() const { return state_.load(std::memory_order_relaxed) != kFree; }

 private:
  static constexpr uint32_t kFree = 0;
  static constexpr uint32_t kHeld = 1;
  static constexpr uint32_t kContended = 2;

  [[nodiscard]] bool held_for_my_fork() const {
    return forker_.load(std::memory_order_relaxed) == __builtin_thread_pointer();
  }

  void acquire() UNCHECKED_LOCKING {
    if (kChecksInvariants && !held_for_my_fork()) lock_order::check_may_wait(rank_);
    if (!try_lock()) lock_contended();
  }

  /// It waits with signals open, since a collector may be waiting for this thread to take one.
  [[gnu::noinline]] void acquire_blocking_signals() UNCHECKED_LOCKING {
    if (kChecksInvariants) lock_order::check_may_wait(rank_);
    SignalSet mask = set_signal_mask(kEverySignal);
    if (!try_lock()) {
      while (state_.exchange(kContended, std::memory_order_acquire) != kFree) {
        set_signal_mask(mask);
        // A waiter that is woken and then stopped by a signal would keep the wake-up from the others.
        wait_while_equal(state_, kContended, 1ms);
        mask = set_signal_mask(kEverySignal);
      }
      lock_order::note_taken(rank_);
    }
    mask_to_restore_ = mask;
  }

  [[gnu::noinline]] void lock_contended() {
    for (int spin = 0; spin < 100 && is_locked(); ++spin) cpu::relax();
    while (state_.exchange(kContended, std::memory_order_acquire) != kFree) wait_while_equal(state_, kContended);
    lock_order::note_taken(rank_);
  }

  static inline constinit std::atomic<bool> blocks_signals_{false};

  FutexWord state_{kFree};
  LockRank rank_;
  std::atomic<void*> forker_{nullptr};
  std::optional<SignalSet> mask_to_restore_;
};

class STANCH_LOCKING(scoped_lockable) Lock {
 public:
  explicit Lock(Mutex& mutex) STANCH_LOCKING(acquire_capability(mutex)) : mutex_(mutex) { mutex_.lock(); }
  Lock(const Lock&) = delete;
  Lock& operator=(const Lock&) = delete;
  ~Lock() STANCH_LOCKING(release_capability()) { mutex_.unlock(); }

 private:
  Mutex& mutex_;
};

}  // namespace stanch
