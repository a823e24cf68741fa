// Running code on a stack of our own, for when the host's may be small: a signal stack, or a coroutine's.
#pragma once

#include "base/arena.h"
#include "base/owned.h"

extern "C" void stanch_call_on_stack(void* argument, void (*function)(void*), void* stack_top);

namespace stanch {

template <class Body>
void call_on_stack(PageRange stack, Body body) {
  stanch_call_on_stack(
      &body, [](void* argument) { (*static_cast<Body*>(argument))(); }, stack.end());
}

[[gnu::always_inline]] inline uintptr_t current_stack_pointer() { return cpu::stack_pointer(); }

inline Mapping make_spare_stack() { return {arena::map(kMiB), kMiB}; }

/// Signals must be blocked. False, with nothing done, if there is no memory for the stack.
template <class Body>
bool call_on_spare_stack(Body body) {
  const Mapping stack = make_spare_stack();
  if (stack) call_on_stack(stack.range(), body);
  return static_cast<bool>(stack);
}

}  // namespace stanch
