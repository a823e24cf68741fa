#pragma once

#include "base/report_format.h"
#include "policies/tracked/slab.h"

namespace stanch {

/// One misuse of memory.
struct Incident {
  using Kind = report::ErrorKind;

  Kind kind{};
  uintptr_t address = 0;
  size_t size = 0;  ///< Of the access; 0 if it is not known.

  /// The object that it concerns, if `begin` is not 0.
  struct Object {
    uintptr_t begin = 0;
    size_t size = 0;
    Family family{};
    bool is_freed = false;
    StackId allocated{};
    StackId freed{};
  } object;

  static Object describe(Tracked tracked) {
    if (!tracked || tracked.record->state == Record::State::kFree) return {};
    const Record& record = *tracked.record;
    return {address_of(tracked.begin()),
            record.size,
            record.family,
            !tracked.is_live(),
            record.stack,
            tracked.is_live() ? StackId::kNone : static_cast<StackId>(record.note)};
  }
};

}  // namespace stanch
