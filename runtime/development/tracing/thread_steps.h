// What the stepper remembers of one thread between its traps.
#pragma once

#include "base/arena.h"
#include "policies/development/tracing/call_stack.h"
#include "policies/development/tracing/watchpoints.h"

namespace stanch::stepper {

/// What a thread needs to be stepped. It passes to the next thread that has the same thread-local storage.
struct Equipment {
  Equipment* next = nullptr;
  const void* owner = nullptr;
  std::byte* signal_stack = nullptr;
  CallStack calls;
  Watchpoints watchpoints;
};

/// Where the thread goes on after a trap at stanch_resume with this stack pointer.
struct Resumption {
  uintptr_t stack_pointer = 0;
  uintptr_t address = 0;
};

struct ThreadSteps {
  uint64_t steps_left = 0;
  Equipment* equipment = nullptr;
  CallStack* calls = nullptr;

  uintptr_t native_store = 0;  ///< What the instruction that the processor is stepping may write.
  bool is_in_system_call = false;
  /// The stack pointer and return address as the thread last entered the runtime with its calls known.
  std::pair<uintptr_t, uintptr_t> entry;
  uintptr_t* borrowed_slot = nullptr;
  /// Newest first. A signal handler may be stepped while what it has interrupted is on its way to the trap.
  std::array<Resumption, 8> resumptions{};

  /// Null if there is no memory. tracked_mutex is held.
  Equipment* equip() {
    static constinit Equipment* all = nullptr;
    if (equipment != nullptr) return equipment;
    Equipment* found = all;
    while (found != nullptr && found->owner != this) found = found->next;
    if (found != nullptr) found->watchpoints.watch(std::array<uintptr_t, 4>{});
    if (found == nullptr && (found = arena::create<Equipment>()) != nullptr) {
      found->next = std::exchange(all, found);
      found->owner = this;
    }
    return equipment = found;
  }

  void expect(uintptr_t stack_pointer, uintptr_t address) {
    take(stack_pointer);
    std::shift_right(resumptions.begin(), resumptions.end(), 1);
    resumptions[0] = {stack_pointer, address};
  }
  uintptr_t take(uintptr_t stack_pointer) {
    auto* found = std::ranges::find(resumptions, stack_pointer, &Resumption::stack_pointer);
    if (found == resumptions.end()) return 0;
    std::rotate(found, found + 1, resumptions.end());
    return std::exchange(resumptions.back(), {}).address;
  }
};

}  // namespace stanch::stepper
