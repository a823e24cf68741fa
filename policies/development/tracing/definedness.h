// Reads of uninitialised bytes, and of bytes that are no object's, in traced objects. tracked_mutex guards this.
//
// Such a read is no error by itself: structures are copied with their padding, and glibc reads strings a vector at a
// time. So the value is followed through moves for a while, and reported only if the program computes with it.
#pragma once

#include "policies/guard/incident.h"
#include "policies/x86/instruction.h"
#include "policies/x86/loops/byte_map.h"

namespace stanch {

class Definedness {
 public:
  // For each instruction, call load() and store() for its accesses, and then finish().

  /// Each returns what is wrong with the access's addresses, if anything is.
  std::optional<Incident> load(const x86::Instruction& instruction, uintptr_t address, size_t size, bool is_in_libc);
  std::optional<Incident> store(const x86::Instruction& instruction, uintptr_t address, size_t size);
  /// Returns true if it has used a value that came from origin().
  bool finish(const x86::Instruction& instruction);

  /// Whether the last load was of uninitialised bytes, and is now the origin.
  [[nodiscard]] bool has_new_origin() const { return has_new_origin_; }
  [[nodiscard]] const Incident& origin() const { return origin_; }

  /// Whether some such value is still about, and worth following.
  [[nodiscard]] bool is_following() const { return steps_left_ != 0; }
  void forget();

 private:
  [[nodiscard]] bool reads_taint(const x86::Instruction& instruction) const;

  x86::RegisterSet registers_ = 0;
  /// Those of them that have been masked, as a bit field is when it is set. They count as initialised when stored.
  x86::RegisterSet masked_ = 0;
  uint64_t vectors_ = 0;
  bool flags_ = false;
  oblivious::ByteMap bytes_;  ///< Outside traced objects.
  bool has_bytes_ = false;

  bool has_loaded_taint_ = false;
  bool has_new_origin_ = false;
  bool may_report_ = false;
  Incident origin_;
  unsigned steps_left_ = 0;
};

}  // namespace stanch
