// The pause: holding the host's threads still while a mapping is swapped under pages that they may write.
//
// A host with one thread is caught inside its own malloc. Otherwise each thread gets the signal that glibc reserves for
// setuid, which libc lets no program block, handle or wait for, and waits in the handler. resume.h hides the
// interruption from the system call that the thread was in.
#pragma once

#include <atomic>
#include <optional>
#include <string_view>

#include "base/clock.h"
#include "base/pages.h"
#include "uffd/gate.h"
#include "uffd/pause/roll_call.h"

namespace stanch {

/// For the keeper, or a host thread while there is none. While a Pause is true, no host thread runs. The keeper must
/// then take no lock and allocate nothing, since a paused thread may hold any lock.
class Pause {
 public:
  /// `monitor_id` is the monitor thread, or 0. If no pause can be had in a few milliseconds, it is false.
  explicit Pause(int monitor_id);
  Pause(const Pause&) = delete;
  Pause& operator=(const Pause&) = delete;
  ~Pause();

  explicit operator bool() const { return complete_; }

  /// Why no pause can be had as things stand, or nothing. It saves preparing for one.
  static std::optional<std::string_view> obstacle(int monitor_id);

  /// The gate is passed for as long as the pause is true.
  [[nodiscard]] const gate::Pass& pass() const { return *pass_; }

  /// When the first thread was asked to stop. Calling the roll comes before that.
  [[nodiscard]] Time began() const { return began_; }

  /// Whether the pause has lasted as long as one should.
  [[nodiscard]] bool is_overdue() const;

  /// Whether `range` holds a paused thread's stack or thread-local data, which the handler and the kernel still write.
  [[nodiscard]] static bool is_in_use(PageRange range);

  /// The threads, while the pause is true.
  static std::span<const RollCall::Entry> threads();

  /// For host threads inside malloc, holding no lock: waits out a swap if the keeper has asked for one.
  static void offer() {
    if (wanted_in_malloc_.load(std::memory_order_relaxed) != 0) [[unlikely]] {
      wait_in_malloc();
    }
  }

  static void reset_in_child();

 private:
  bool catch_in_malloc();
  bool stop_by_signal();
  static void wait_in_malloc();

  static inline constinit std::atomic<uint32_t> wanted_in_malloc_{0};

  int monitor_id_;
  std::optional<gate::Pass> pass_;
  Time began_{};
  Time all_stopped_{};
  bool signalled_ = false;
  bool complete_ = false;
};

}  // namespace stanch
