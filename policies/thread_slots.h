// Ages are counted for each thread, because one that is descheduled would otherwise see its objects age at the pace of
// all the rest. A thread that exits leaves its thread slot, and with it its counts and buffers, to the next one that
// starts.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>

namespace stanch {

enum class ThreadSlot : uint16_t { kNone = 0 };

/// Any thread may call.
class ThreadSlots {
 public:
  static constexpr size_t kCount = 8192;

  /// The lowest that is free, or none.
  ThreadSlot take() {
    for (size_t index = 1; index < kCount; ++index) {
      if (!taken_[index].load(std::memory_order_relaxed) && !taken_[index].exchange(true))
        return static_cast<ThreadSlot>(index);
    }
    return ThreadSlot::kNone;
  }
  void leave(ThreadSlot thread_slot) { taken_[static_cast<size_t>(thread_slot)] = false; }

 private:
  std::array<std::atomic<bool>, kCount> taken_{};
};

inline constinit ThreadSlots thread_slots;

}  // namespace stanch
