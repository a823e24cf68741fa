// Work that the keeper has the monitor do for it.
//
// A debugger or a profiler can stop the keeper at any instruction. Were it holding the parking lock then, nobody could
// answer the faults that reading the process causes.
#pragma once

#include "base/futex.h"
#include "base/owned.h"

namespace stanch {

class Errand {
 public:
  Errand();

  explicit operator bool() const { return static_cast<bool>(bell_); }
  /// Readable when there may be work.
  [[nodiscard]] int descriptor() const { return bell_.get(); }

  /// For the keeper. Offers `body`, and returns whether the monitor has taken it within `patience`.
  template <class Body>
  bool offer(Body& body, Duration patience) {
    body_ = [](void* argument) { (*static_cast<Body*>(argument))(); };
    argument_ = &body;
    return post(patience);
  }
  /// Returns whether the work that was taken is done.
  bool await(Duration patience);

  /// For the monitor: does the work, if any is on offer.
  void run();

 private:
  enum State : uint32_t { kNone, kOffered, kTaken };

  bool post(Duration patience);

  Descriptor bell_;
  Descriptor rope_;
  void (*body_)(void*) = nullptr;
  void* argument_ = nullptr;
  FutexWord state_{kNone};
};

}  // namespace stanch
