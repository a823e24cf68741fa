// Any bytes load, and are matched against a deep stack in little time.
#include "runtime/stacks/suppressions.h"

#include "tests/fuzzers/input_file.h"

extern "C" int LLVMFuzzerTestOneInput(const char* bytes, size_t size) {
  using stanch::Suppressions;
  Suppressions loaded;
  loaded.load(stanch::Path(stanch::test::as_file(bytes, size).c_str()));
  const std::array<stanch::CodeAddress, 48> stack{};
  const stanch::Symbols symbols;
  for (const auto kind : {Suppressions::kDefiniteLeak, Suppressions::kBadAccess}) {
    if (loaded.covers(kind, stack, symbols) && loaded.empty()) __builtin_trap();
  }
  return 0;
}
