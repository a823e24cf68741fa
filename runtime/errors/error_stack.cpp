#include "runtime/errors/error_stack.h"

#include "base/child_reset.h"
#include "policies/x86/stubs.h"

namespace stanch::error_stack {
namespace {

/// The thread that was on the stack may have been halfway through making a stub.
void reset_error_stack_in_child() {
  if (mutex.is_locked()) x86::forget_stubs();
  new (&mutex) Mutex;
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetErrorStack{reset_error_stack_in_child};

}  // namespace
}  // namespace stanch::error_stack
