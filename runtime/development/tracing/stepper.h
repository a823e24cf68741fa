// Runs the host's instructions in the emulator: the one that has touched a traced object, those that follow it in case
// they touch one too, and all of them while pointers are being followed.
#pragma once

#include "policies/development/tracing/call_stack.h"
#include "runtime/unwind/frame_rule.h"

namespace stanch::stepper {

/// Takes over SIGSEGV and SIGTRAP.
void start();

// These are for a thread that is inside the runtime, in a call that the host has made from `caller`.

/// follow() replaces the call's return address with a trap. This puts the real one back, so that the stack can be
/// walked.
void enter_runtime();
/// The calls that the thread is in, or null. tracked_mutex is held.
const CallStack* calls_at(StackFrame caller);
/// Whether the thread is being stepped.
bool is_following();
/// Has the thread stepped for at least `steps` more, from when the call returns. It goes on if it was being stepped.
void follow(StackFrame caller, uint64_t steps);

/// The host has changed the rights of some pages. For any thread.
void forget_page_rights();

}  // namespace stanch::stepper
