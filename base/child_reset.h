// What each part does in the child of a fork, where the parent's other threads are gone. A part declares its own:
//
//   STANCH_RESET_IN_CHILD constexpr ChildReset kResetGate{reset};
//
// The linker gathers them, so nothing runs at start-up. Their order within a stage is not defined.
#pragma once

#include <cstdint>

// NOLINTBEGIN(modernize-avoid-c-arrays): the linker's names for the two ends of the section.
extern "C" [[gnu::visibility("hidden")]] const char __start_stanch_child_resets[];
extern "C" [[gnu::visibility("hidden")]] const char __stop_stanch_child_resets[];
// NOLINTEND(modernize-avoid-c-arrays)

#define STANCH_RESET_IN_CHILD [[gnu::used, gnu::retain, gnu::section("stanch_child_resets")]]

namespace stanch {

struct alignas(16) ChildReset {
  enum class Stage : uint8_t {
    kAlways,     ///< A thread that is gone may have held any lock, so the reset takes none.
    kWithLocks,  ///< Afterwards, and only if the locks are free.
  };

  static void run_all(Stage stage) {
    const auto* end = reinterpret_cast<const ChildReset*>(__stop_stanch_child_resets);
    for (const auto* each = reinterpret_cast<const ChildReset*>(__start_stanch_child_resets); each != end; ++each) {
      if (each->stage == stage) each->reset();
    }
  }

  void (*reset)();
  Stage stage = Stage::kAlways;
};

}  // namespace stanch
