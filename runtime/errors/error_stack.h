// Where faults and errors are dealt with: one thread at a time, on a large stack, with every signal blocked.
// Its lock comes before all the others. A fork does not hold it, so it guards nothing that a child could find torn.
#pragma once

#include "base/mutex.h"
#include "base/signals.h"
#include "base/spare_stack.h"

namespace stanch::error_stack {

inline constinit Mutex mutex;
inline constinit PageRange stack;

/// For a thread whose signals are blocked. False, with nothing done, if there is no memory for the stack.
template <class Body>
bool enter_blocked(Body body) {
  const Lock lock(mutex);
  if (stack.size == 0) stack = make_spare_stack().release();
  if (stack.size != 0) call_on_stack(stack, body);
  return stack.size != 0;
}

template <class Body>
bool enter(Body body) {
  const BlockedSignals uninterrupted;
  return enter_blocked(body);
}

}  // namespace stanch::error_stack
