// Work that one thread has another do for it. Only one thread at a time may offer any.
#pragma once

#include "base/futex.h"

namespace stanch {

class Errand {
 public:
  /// Offers `body`, calls `wake_runner()`, and returns whether the runner has taken the work within `patience`.
  template <class Body, class Wake>
  bool offer(Body& body, Duration patience, Wake wake_runner) {
    body_ = [](void* argument) { (*static_cast<Body*>(argument))(); };
    argument_ = &body;
    state_ = kOffered;
    if (patience > 0ns && wake_runner()) {
      for (const Time deadline = now() + patience; state_.load() == kOffered && now() < deadline;)
        wait_while_equal(state_, kOffered, deadline - now());
    }
    uint32_t offered = kOffered;
    return !state_.compare_exchange_strong(offered, kNone);
  }

  /// Returns whether the work that was taken is done.
  bool await(Duration patience) {
    if (state_.load() == kTaken) wait_while_equal(state_, kTaken, patience);
    return state_.load() == kNone;
  }

  /// For the thread that does the work, called the runner: does it, if any is on offer.
  void run() {
    uint32_t offered = kOffered;
    if (!state_.compare_exchange_strong(offered, kTaken)) return;
    if (tells_when_taken_) wake(state_);
    body_(argument_);
    state_ = kNone;
    wake(state_);
  }

  /// If it `tells_when_taken`, offer() returns as the work begins. Otherwise it may sleep until the work is done.
  constexpr explicit Errand(bool tells_when_taken = false) : tells_when_taken_(tells_when_taken) {}

 private:
  enum State : uint32_t { kNone, kOffered, kTaken };

  bool tells_when_taken_;
  void (*body_)(void*) = nullptr;
  void* argument_ = nullptr;
  FutexWord state_{kNone};
};

}  // namespace stanch
