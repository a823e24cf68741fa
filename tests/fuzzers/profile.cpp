// Any bytes are refused with their line, or read soundly.
#include "tests/support/profile_properties.h"

extern "C" int LLVMFuzzerTestOneInput(const char* bytes, size_t size) {
  if (stanch::test::read_any_bytes({bytes, size}) == stanch::test::Reading::kUnsound) __builtin_trap();
  return 0;
}
