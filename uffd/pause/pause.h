// The pause: holding the host's threads still, for a leak scan or to replace the mapping of private pages.
//
// A host with one thread is caught inside its own malloc. Otherwise a helper stops the threads through ptrace
// (tracer.h). No signal is sent, and an ordinary leak needs no pause at all.
#pragma once

#include <atomic>
#include <optional>
#include <string_view>

#include "base/arena.h"
#include "base/clock.h"
#include "base/pages.h"
#include "uffd/gate.h"
#include "uffd/pause/tracer.h"

namespace stanch {

/// For the keeper, or a host thread while there is none. While a Pause is true, no host thread runs. The keeper must
/// then take no lock and allocate nothing, since a paused thread may hold any lock.
class Pause {
 public:
  /// How much the pause is wanted, and so which threads ptrace may stop for it.
  enum class Need : uint8_t {
    kOptional,    ///< Only those asleep in a call that the kernel resumes.
    kWorthwhile,  ///< Also those that run, or whose wait we can make again so that it ends on time.
    kUrgent,      ///< Any that is not amid a transfer, but not so often that a timeout never fires.
    kVital,       ///< Any whose transfer we can finish, however often, since memory has nearly run out.
    kProof,       ///< As for kUrgent, with their registers, for a scan that nobody is waiting for.
    kScan,        ///< Any that is not amid a transfer.
    kLastScan,    ///< Any, since the process is ending.
  };

  /// `our_thread` is another thread of ours, or 0. If no pause can be had soon, it is false.
  explicit Pause(Need need, int our_thread = 0);
  Pause(const Pause&) = delete;
  Pause& operator=(const Pause&) = delete;
  ~Pause();

  explicit operator bool() const { return complete_; }

  /// Why no pause can be had as things stand, or nothing. It saves preparing for one.
  static std::optional<std::string_view> obstacle(Need need, int our_thread = 0);

  /// For the keeper, after obstacle() has found none: the same, by trying ptrace if that has not been done.
  static std::optional<std::string_view> obstacle_in_kernel();

  /// The keeper holds a pass through the gate for as long as the pause is true.
  [[nodiscard]] const gate::Pass& pass() const { return *pass_; }

  /// When the first thread was asked to stop. The time spent listing the threads beforehand is not part of the pause.
  [[nodiscard]] Time began() const { return began_; }

  /// Whether the pause has lasted as long as one should.
  [[nodiscard]] bool is_overdue() const;

  /// Whether `range` holds a paused thread's stack or thread-local data, which may still be written.
  [[nodiscard]] static bool is_in_use(PageRange range);

  /// The threads, while the pause is true.
  static std::span<const RollCall::Entry> threads();
  /// For a scan: the registers that are not on the threads' stacks. Nothing if some are missing.
  [[nodiscard]] std::optional<std::span<const uintptr_t>> registers() const;

  /// For host threads inside malloc, holding no lock: if the keeper has asked for a pause, the thread waits here until
  /// that is over.
  static void offer() {
    if (wanted_in_malloc_.load(std::memory_order_relaxed) != 0) [[unlikely]] {
      wait_in_malloc();
    }
  }

  /// Whether the last pause's helper is still finishing a transfer. There can be no other pause until then.
  static bool is_finishing();
  /// For the keeper of a host that is about to forbid itself new processes: starts one helper for all its pauses.
  static void keep_helper();
  /// Whether there is a helper outside a pause, which must not outlive the process.
  static bool has_helper();
  /// For the keeper, at each step: ends a helper that has finished its transfer.
  static void reap_helper();
  /// For a keeper that is ending: ends any helper soon.
  static void dismiss_helper();

  static void reset_in_child();

 private:
  bool catch_in_malloc(Duration patience);
  bool stop_by_ptrace(Need need);
  static void wait_in_malloc();

  static inline constinit std::atomic<uint32_t> wanted_in_malloc_{0};

  Need need_;
  int our_thread_;
  std::optional<gate::Pass> pass_;
  Tracer* tracer_ = nullptr;
  arena::Owned<Tracer> own_tracer_;
  Time began_{};
  Time all_stopped_{};
  bool complete_ = false;
};

}  // namespace stanch
