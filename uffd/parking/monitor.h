// The monitor. It does nothing but answer faults and move pages, so that no disk write or policy decision can delay an
// answer. It runs apart from the host's threads (base/thread.h): a profiler stops all of those, and then reads the
// heap.
#pragma once

#include <csignal>
#include "base/errand.h"
#include "base/mutex.h"
#include "base/thread.h"
#include "uffd/parking/parking.h"

namespace stanch {

// NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): there is one, and its fields are made in this order.
class Monitor {
 public:
  /// For the keeper, whose descriptor table the monitor shares. Check error() afterwards.
  explicit Monitor(Userfaultfd uffd);
  Monitor(const Monitor&) = delete;
  Monitor& operator=(const Monitor&) = delete;
  /// Puts every run back and stops the monitor.
  ~Monitor();

  [[nodiscard]] int error() const { return error_; }
  [[nodiscard]] const Parking& parking() const { return parking_; }
  Thread& thread() { return thread_; }
  [[nodiscard]] const Thread& thread() const { return thread_; }

  /// For the keeper: calls `body(parking)` on the monitor, or here if that is stopped or dead, and returns its result.
  /// A debugger can stop the keeper at any instruction. Were it holding the parking lock then, nobody could answer the
  /// faults that reading the process causes.
  template <class Body>
  auto with_parking(Body body) {
    decltype(body(parking_)) result{};
    bool is_done = false;
    const auto work = [&] { result = body(parking_), is_done = true; };
    auto locked = [&] {
      const Lock lock(mutex_);
      work();
    };
    run_on_monitor(locked);
    check_not_killed_at_work();
    if (!is_done) stand_in(work);
    return result;
  }

  /// Puts the run back, if it is still parked.
  void unpark(ParkedRun& run) {
    if (run.state == ParkedRun::State::kParked)
      with_parking([&](Parking& parking) { return parking.unpark(run), true; });
  }
  /// The pages that have been touched, and so put back, since the run was parked.
  PageSet returned(const ParkedRun& run) {
    return with_parking([&](Parking& /*locked*/) { return run.returned; });
  }

  /// For the keeper, at each step. Puts every run back if faults are waiting for a monitor that is stopped or dead.
  void supervise();

  /// The processor time of its answers to faults, without its errands for the keeper.
  [[nodiscard]] Duration time_on_faults() const { return time_on_faults_; }

  /// Whether a debugger has been attached lately. It cannot read a parked page, so none should be.
  bool has_seen_debugger();

  /// Whether there is a monitor. Any thread may ask.
  static bool exists() { return running_id_.load() != 0; }
  /// No other will be started.
  static void bar() { is_barred_ = true; }
  static bool is_barred() { return is_barred_.load(); }
  /// For a host thread that is ending the process at once, and would leave an orphan. Safe in a signal handler.
  static void dismiss();
  /// Returns once no page is parked. For a host thread that has closed the gate; safe in a signal handler.
  static void restore_everything();
  static void reset_in_child();

 private:
  static constexpr Duration kPatience = 100ms;

  /// Returns whether the monitor took the work. If so, the work is done or the monitor is dead.
  template <class Work>
  bool run_on_monitor(Work& work) {
    const auto wake_monitor = [&] { return static_cast<bool>(sys::call(SYS_write, pipe_in_.get(), "", 1)); };
    if (!errand_.offer(work, thread_.finished() ? 0ms : kPatience, wake_monitor)) return false;
    while (!errand_.await(kPatience) && !thread_.finished()) thread_.signal(SIGCONT);
    return true;
  }

  template <class Work>
  void stand_in(Work work) UNCHECKED_LOCKING {
    for (; !mutex_.try_lock(); sleep_for(100us)) {
      check_not_killed_at_work();
      thread_.signal(SIGCONT);
    }
    work();
    mutex_.unlock();
  }
  void check_not_killed_at_work();
  void serve_until_stopped();
  void serve();

  static inline constinit std::atomic<int> running_id_{0};
  static inline constinit std::atomic<bool> is_barred_{false};

  /// Held around every use of `parking_`, and never across disk I/O or a touch of the host's heap.
  Mutex mutex_{LockRank::kFaults};
  Parking parking_;
  Errand errand_;
  Descriptor pipe_in_;  ///< A byte through this pipe tells the monitor of an errand.
  Descriptor pipe_out_;
  Thread thread_;
  /// The keeper's. A debugger attaches to every thread, and a pause leaves this one out.
  Descriptor status_ = Descriptor::open("/proc/thread-self/status", O_RDONLY);
  std::atomic<Time> looked_for_debugger_{Time{}};
  std::atomic<Time> debugger_seen_{Time{}};
  std::atomic<Duration> time_on_faults_{Duration{}};
  std::atomic<uint64_t> rounds_{0};
  std::optional<uint64_t> rounds_when_waited_for_;
  Time next_supervision_{};
  std::atomic<bool> stopping_{false};
  int error_ = 0;
};

}  // namespace stanch
