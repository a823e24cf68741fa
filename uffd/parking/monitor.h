// The monitor thread. It does nothing but answer faults, so that no disk write or policy decision can delay one.
#pragma once

#include "base/thread.h"
#include "uffd/parking/parking.h"

namespace stanch {

class Monitor {
 public:
  /// For the keeper, whose descriptor table the monitor shares. Check error() afterwards.
  explicit Monitor(Userfaultfd uffd);
  Monitor(const Monitor&) = delete;
  Monitor& operator=(const Monitor&) = delete;
  /// Puts every run back and stops the thread.
  ~Monitor();

  [[nodiscard]] int error() const { return error_; }
  Parking& parking() { return parking_; }
  [[nodiscard]] const Parking& parking() const { return parking_; }
  Thread& thread() { return thread_; }
  [[nodiscard]] const Thread& thread() const { return thread_; }

  /// Returns once no page is parked. For a host thread that has closed the gate; safe in a signal handler.
  static void restore_everything();
  static void reset_in_child();

 private:
  void serve_until_stopped();

  Parking parking_;
  Thread thread_;
  std::atomic<bool> stopping_{false};
  int error_ = 0;
};

}  // namespace stanch
