// How far the buffer at an address goes: to the end of its heap block, its global, or its stack frame's variables.
// For any host thread in check mode, in a signal handler too.
#pragma once

#include "policies/guard/incident.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch::check {

struct Buffer {
  static constexpr size_t kUnknown = SIZE_MAX;

  /// `caller` is the frame of the call that it is passed to.
  static Buffer at(uintptr_t address, StackFrame caller);

  /// The object, for a report. For a thread that is inside the runtime.
  [[nodiscard]] Incident::Object describe() const;

  size_t room = kUnknown;  ///< From the address on.
  Incident::Object::Home home{};
  Tracked block;
  uintptr_t begin = 0;  ///< Of a global; of a frame, the return address that stands for it.
  size_t size = 0;
};

}  // namespace stanch::check
