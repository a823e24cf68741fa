#pragma once

#include "runtime/faults/actions.h"
#include "runtime/tracing/tracing.h"

namespace stanch {

/// A signal mask of the host's, as it is passed on: while objects are traced, a handler must be able to touch them.
class PassedMask {
 public:
  explicit PassedMask(const sigset_t* mask) : mask_(mask) {
    if (tracing::on && mask != nullptr) mask_ = &(copy_ = faults::without_ours(*mask));
  }
  PassedMask(const PassedMask&) = delete;
  PassedMask& operator=(const PassedMask&) = delete;

  [[nodiscard]] const sigset_t* get() const { return mask_; }

 private:
  const sigset_t* mask_;
  sigset_t copy_;
};

}  // namespace stanch
