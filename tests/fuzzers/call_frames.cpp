// Any call frame instructions give a rule that is safe to follow, or none.
#include <cstddef>

#include "runtime/unwind/call_frame_program.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* bytes, size_t size) {
  if (size < 4) return 0;
  const uint8_t* begin = bytes + 4;
  const uint8_t* middle = begin + bytes[3] % (size - 3);
  stanch::CallFrameProgram program(bytes[0], static_cast<int8_t>(bytes[1]), 0, bytes[2]);
  if (!program.run_common(begin, middle) || !program.run(middle, bytes + size)) return 0;
  const stanch::FrameRule rule = program.rule();
  if (rule.has_caller() && (rule.offset < 8 || rule.saved_bp > 0)) __builtin_trap();
  return 0;
}
