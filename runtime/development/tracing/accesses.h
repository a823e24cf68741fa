// What each mode makes of an access to a traced object. tracked_mutex is held.
#pragma once

#include <ucontext.h>

#include <csignal>
#include <span>

#include "base/time_budget.h"

namespace stanch::accesses {

/// The time that stepping and trapping may take, where the mode sets a limit.
TimeBudget& budget();
/// Starts it afresh.
void start();

/// The way into the handler and back cannot be timed from here. It is several times less without a hypervisor.
inline constexpr Duration kTrapCost = 12us;

void note_load(uintptr_t address, size_t size, const mcontext_t& context);
void note_store(uintptr_t address, std::span<const std::byte> bytes, const mcontext_t& context);

/// An access has trapped. An object that does so too often is released.
void note_trap(uintptr_t address);

bool is_in_libc(uintptr_t instruction);

/// A FirstLook at SIGSYS: makes a system call that the filter has handed back.
bool look_at_system_call(int signal, const siginfo_t& info, ucontext_t& context, bool host_has_handler);

}  // namespace stanch::accesses
