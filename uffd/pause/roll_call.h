// The list of the host's threads for one pause. The keeper writes it; each thread's handler fills in its own entry.
#pragma once

#include <atomic>
#include <span>

#include "uffd/pause/resume.h"

namespace stanch {

class RollCall {
 public:
  struct Entry {
    int id = 0;
    bool exempt = false;  ///< It runs no host code: it is ours, or has exited.
    bool signalled = false;
    BlockedCall call;
    uintptr_t stack_pointer = 0;
    uintptr_t thread_pointer = 0;
    uintptr_t interrupted_at = 0;
    std::atomic<bool> arrived{false};

    [[nodiscard]] bool is_accounted_for() const { return exempt || arrived.load(std::memory_order_acquire); }
  };

  enum class Outcome : uint8_t {
    kUnchanged,   ///< The list holds every thread that exists.
    kChanged,     ///< Threads have come or gone; ask again.
    kUnstoppable  ///< Some thread cannot be stopped, or the threads cannot be listed.
  };

  void clear() { size_ = 0; }

  /// Adds the threads that are not yet on the list. `monitor_id` and the caller are exempt.
  Outcome update(int monitor_id);

  /// Marks as exempt the threads that have exited without answering.
  void excuse_the_dead();

  std::span<Entry> entries() { return {entries_.data(), size_}; }
  Entry& operator[](size_t index) { return entries_[index]; }

 private:
  bool add(int id, int monitor_id);

  std::array<Entry, 4096> entries_{};
  size_t size_ = 0;
};

/// glibc's SIGSETXID.
inline constexpr int kPauseSignal = 33;

}  // namespace stanch
