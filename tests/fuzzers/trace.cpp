// Any bytes are refused with a Failure, or replay in full.
#include "tools/inspect/input/trace.h"

#include "tests/fuzzers/input_file.h"

extern "C" int LLVMFuzzerTestOneInput(const char* bytes, size_t size) {
  namespace inspect = stanch::inspect;
  std::optional<inspect::Trace> trace;
  try {
    trace.emplace(stanch::test::as_file(bytes, size));
  } catch (const inspect::Failure&) {
    return 0;
  }
  uint64_t time = 0;
  trace->replay([&](const inspect::Record& record) {
    time = record.time;
    return trace->own_part(record.stack).size() <= trace->stack(record.stack).size();
  });
  if (time != trace->end_time) __builtin_trap();
  return 0;
}
