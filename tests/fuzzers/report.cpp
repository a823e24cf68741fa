// Any bytes are refused with a Failure, or give a report whose indexes and counts the views can trust.
#include "tools/inspect/input/report.h"

extern "C" int LLVMFuzzerTestOneInput(const char* bytes, size_t size) {
  namespace inspect = stanch::inspect;
  inspect::Report report;
  try {
    report = inspect::parse_report({bytes, size}, "the input");
  } catch (const inspect::Failure&) {
    return 0;
  }
  for (const inspect::Site& site : report.sites) {
    for (const inspect::ReturnAddress& frame : site.stack) {
      if (frame.module && *frame.module >= report.modules.size()) __builtin_trap();
    }
  }
  for (const inspect::Span& span : report.spans) {
    if (span.pages == 0 || span.live_pages > span.pages || span.private_pages > span.resident_pages) __builtin_trap();
  }
  return 0;
}
