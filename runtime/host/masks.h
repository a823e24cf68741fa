#pragma once

#include "runtime/process/mode_hooks.h"
#include "runtime/signals/actions.h"

namespace stanch {

/// A signal mask of the host's, as it is passed to the kernel. While objects are traced, our signals are left
/// unblocked, so that a handler can touch those objects.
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
