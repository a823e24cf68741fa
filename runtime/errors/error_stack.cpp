#include "runtime/errors/error_stack.h"

#include "base/child_reset.h"
#include "policies/emulator/faulting.h"

namespace stanch::error_stack {
namespace {

/// The thread that was on the stack may have been halfway through making a stub.
void reset_error_stack_in_child() {
  if (mutex.is_locked()) emulator::forget_instructions();
  new (&mutex) Mutex;
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetErrorStack{reset_error_stack_in_child};

}  // namespace
}  // namespace stanch::error_stack
