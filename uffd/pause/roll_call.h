// The roll: the list of the host's threads for one pause, and what each was doing when it was listed.
#pragma once

#include <array>
#include <atomic>
#include <optional>
#include <span>

#include "base/text.h"
#include "uffd/pause/blocked_call.h"

namespace stanch {

class RollCall {
 public:
  /// In order of how likely the thread is to notice a stop.
  enum class Activity : uint8_t {
    kResumingWait,  ///< The kernel goes on with it afterwards.
    kRepeatedWait,  ///< We make the call again, and it ends when it would have.
    kRunning,
    kOtherWait,  ///< A timeout may start afresh.
    kTransfer,   ///< It would return a short count.
  };

  struct Entry {
    int id = 0;
    bool exempt = false;  ///< It runs no host code: it is ours, or has exited.
    bool is_traced_by_another = false;
    Activity activity{};
    BlockedCall call;     ///< That it was last seen asleep in.
    uint64_t sleeps = 0;  ///< How often it has given up the processor.

    // Filled in as it stops.
    bool is_seized = false;

    uintptr_t stack_pointer = 0;
    uintptr_t thread_pointer = 0;
    std::atomic<bool> stopped{false};

    [[nodiscard]] bool is_accounted_for() const { return exempt || stopped.load(std::memory_order_acquire); }
  };

  enum class Outcome : uint8_t {
    kUnchanged,  ///< The list holds every thread that exists.
    kChanged,    ///< Threads have come or gone; ask again.
    kUnknown     ///< The threads cannot be listed.
  };

  /// The call that a thread is in. Its number is -1 if there is none. Nothing if the caller may not know.
  static std::optional<BlockedCall> call_of(int process, int id);
  /// The start of what /proc calls one of its descriptors.
  static Text<32> file_of(int process, int id, uint64_t descriptor);
  /// Brings the entry's activity and call up to date, if the caller may know them.
  static void look_at(int process, Entry& entry);

  void clear() { size_ = 0; }
  /// Adds the threads that are not yet on the list. `our_thread` and the caller are exempt.
  Outcome update(int our_thread);
  /// Marks as exempt the threads that have exited without stopping.
  void excuse_the_dead();

  std::span<Entry> entries() { return {entries_.data(), size_}; }

 private:
  bool add(int id, int our_thread);

  std::array<Entry, 4096> entries_{};
  size_t size_ = 0;
};

}  // namespace stanch
