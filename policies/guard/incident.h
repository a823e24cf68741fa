#pragma once

#include <optional>

#include "base/report_format.h"
#include "policies/tracked/slab.h"

namespace stanch {

/// One misuse of memory.
struct Incident {
  using Kind = report::ErrorKind;

  Kind kind{};
  uintptr_t address = 0;
  size_t size = 0;  ///< Of the access; 0 if it is not known. Of a mismatched free, its Family.

  /// The object that it concerns, if `begin` is not 0.
  struct Object {
    uintptr_t begin = 0;
    size_t size = 0;
    Family family{};
    bool is_freed = false;
    StackId allocated{};
    StackId freed{};
    /// Of a global, `allocated` is its own address; of a frame, the place of its call.
    enum class Home : uint8_t { kHeap, kGlobal, kFrame } home{};
  } object;

  /// The library function or system call whose argument is at fault, or null. The call is made all the same.
  const char* call = nullptr;
  bool has_landed = false;  ///< The guard page that it hit was opened for it.

  /// What is wrong with freeing `pointer`, which is in the slot `object` if it is in any.
  static std::optional<Incident> of_free(Tracked object, const void* pointer, Family family) {
    const bool is_start = object && object.begin() == pointer;
    if (is_start && object.is_live() && object.record->family == family) return std::nullopt;
    const Kind kind = !is_start ? Kind::kInvalidFree : object.is_live() ? Kind::kMismatchedFree : Kind::kDoubleFree;
    return Incident{kind, address_of(pointer), kind == Kind::kMismatchedFree ? static_cast<size_t>(family) : 0,
                    describe(object)};
  }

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
