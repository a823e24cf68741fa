#pragma once

#include "runtime/process/mode_hooks.h"
#include "runtime/signals/actions.h"

namespace stanch {

/// A signal mask of the host's, as it is passed on: while objects are traced, a handler must be able to touch them.
class PassedMask {
 public:
  explicit PassedMask(const sigset_t* mask) : mask_(mask) {
    if (mode_hooks.traps_accesses && mask != nullptr) mask_ = &(copy_ = signals::without_ours(*mask));
  }
  PassedMask(const PassedMask&) = delete;
  PassedMask& operator=(const PassedMask&) = delete;

  [[nodiscard]] const sigset_t* get() const { return mask_; }

 private:
  const sigset_t* mask_;
  sigset_t copy_;
};

}  // namespace stanch
