// Runs DWARF call frame instructions, keeping only what a FrameRule needs.
#pragma once

#include "base/bounded_vector.h"
#include "runtime/unwind/dwarf_reader.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch {

class CallFrameProgram {
 public:
  /// The function starts at `start`; the rule is wanted at `target`.
  CallFrameProgram(uint64_t code_unit, int64_t data_unit, uintptr_t start, uintptr_t target)
      : code_unit_(code_unit), data_unit_(data_unit), location_(start), target_(target) {}

  /// Runs the common instructions, then the function's. False if they use something that we cannot follow.
  bool run_common(const uint8_t* begin, const uint8_t* end);
  bool run(const uint8_t* begin, const uint8_t* end);

  [[nodiscard]] FrameRule rule() const;

 private:
  static constexpr int64_t kUnchanged = 0;
  static constexpr int64_t kLost = 1;

  struct Row {
    uint64_t base_register = 0;  ///< 0 also if an expression gives the frame address.
    int64_t offset = 0;
    int64_t bp = kUnchanged;  ///< An offset from the frame address, kUnchanged or kLost.
    int64_t return_address = kUnchanged;
  };

  bool execute(DwarfReader& reader);
  bool execute_extended(uint8_t operation, DwarfReader& reader);
  void place(uint64_t name, int64_t where);
  void restore(uint64_t name);

  uint64_t code_unit_;
  int64_t data_unit_;
  uintptr_t location_;
  uintptr_t target_;
  Row row_;
  Row initial_;
  BoundedVector<Row, 4> remembered_;
};

}  // namespace stanch
