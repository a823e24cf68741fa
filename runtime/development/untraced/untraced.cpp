// Takes the place of runtime/development/tracing/ where the emulator cannot run every instruction. Start-up refuses the
// modes that trace there, so these have nothing to do.
#include "policies/emulator/loop_escape.h"
#include "runtime/development/tracing/stepper.h"
#include "runtime/development/tracing/teardown.h"
#include "runtime/development/tracing/tracing.h"
#include "runtime/development/tracing/why_findings.h"

namespace stanch {

bool tracing::start() { return false; }
void tracing::flush() {}
void tracing::finish() {}
Allocation tracing::allocate(size_t, size_t, Family, StackFrame) { return {}; }
bool tracing::free(void*, Family, StackFrame) { return false; }
void tracing::copy(void*, const void*, size_t) {}
void tracing::note_zeroed(const void*) {}
void tracing::declare(uintptr_t, size_t, StackFrame) {}
void tracing::undeclare(uintptr_t, StackFrame) {}
void tracing::mark(std::string_view) {}
void tracing::release(const void*, size_t) {}
void tracing::give_up(std::string_view) {}
void* tracing::place_for_stack(void* stack) { return stack; }

void stepper::enter_runtime() {}
void stepper::forget_page_rights() {}

void why::before_scan() {}
void why::write_findings(const leaks::Objects&, int) {}
bool why::teardown::wants_scan(StackId) { return false; }
void why::teardown::note_chains(const leaks::Objects&, StackFrame) {}
void why::teardown::note_scan_time(Duration) {}

std::optional<Incident> oblivious::escape_loop(mcontext_t&, Company (*)(), size_t) { return std::nullopt; }

}  // namespace stanch
