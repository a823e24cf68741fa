// What include/stanch.h calls.
#include "include/stanch.h"

#include "base/options.h"
#include "base/spare_stack.h"
#include "runtime/development/modes/ending.h"
#include "runtime/development/tracing/tracing.h"
#include "runtime/process/process.h"

namespace stanch {

/// It is entered through entry.S.
extern "C" long stanch_serve_request(int request, const void* address, size_t size, StackFrame caller) {
  if (!mode_hooks.tracks_objects || options.mode == Mode::kTrain) return -1;
  if (request == STANCH_REQUEST_LEAK_SCAN) {
    __builtin_unwind_init();
    return ending::scan_now(current_stack_pointer());
  }
  // The name may be in a traced object, which cannot be read from inside.
  const Text<128> name(request == STANCH_REQUEST_MARK && address != nullptr ? static_cast<const char*>(address) : "");
  const Inside inside;
  if (!inside || address == nullptr || size > kTiB) return -1;
  switch (request) {
    case STANCH_REQUEST_POOL_ALLOC:
      tracing::declare(address_of(address), size, caller);
      return 0;
    case STANCH_REQUEST_POOL_FREE:
      tracing::undeclare(address_of(address), caller);
      return 0;
    case STANCH_REQUEST_MARK:
      tracing::mark(name.view());
      return 0;
    default:
      return -1;
  }
}

}  // namespace stanch
