// Signal masks and actions as the kernel takes them. libc's wrappers hide the signals that it reserves.
#pragma once

#include <csignal>

#include "base/sys.h"

namespace stanch {

using SignalSet = uint64_t;

constexpr SignalSet signal_bit(int signal) { return SignalSet{1} << (signal - 1); }

inline constexpr SignalSet kEverySignal = ~SignalSet{0};

/// Returns the mask that it replaced.
inline SignalSet set_signal_mask(SignalSet mask) {
  SignalSet previous = 0;
  sys::raw(SYS_rt_sigprocmask, SIG_SETMASK, sys::word(&mask), sys::word(&previous), sizeof mask);
  return previous;
}

/// Blocks every signal on this thread for a scope.
class BlockedSignals {
 public:
  BlockedSignals() : previous_(set_signal_mask(kEverySignal)) {}
  BlockedSignals(const BlockedSignals&) = delete;
  BlockedSignals& operator=(const BlockedSignals&) = delete;
  ~BlockedSignals() { set_signal_mask(previous_); }

 private:
  SignalSet previous_;
};

using SignalHandler = void (*)(int, siginfo_t*, void*);

/// The kernel's struct sigaction. All zeros is the default action.
struct SignalAction {
  SignalHandler handler = nullptr;
  unsigned long flags = 0;
  void (*restorer)() = nullptr;
  SignalSet mask = 0;

  /// Runs `handler` with every signal blocked, on the thread's signal stack if it has one.
  static SignalAction calling(SignalHandler handler);
  static SignalAction of(int signal);
  /// False also if the kernel will not say.
  static bool is_default(int signal);

  /// Returns the action that it replaced.
  SignalAction install(int signal) const;  // NOLINT(modernize-use-nodiscard)
  [[nodiscard]] bool has_handler() const { return reinterpret_cast<uintptr_t>(handler) > 1; }
};

}  // namespace stanch
