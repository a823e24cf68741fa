// Core dumps that hold the heap. The kernel dumps a parked page as a hole, and leaves out a private file mapping that
// has never been written, so a handler mends both before the default action. It also lets training and check mode
// finish when a signal ends the process.
//
// It stands in for the default action only. The host goes on seeing SIG_DFL, and its own handlers are left alone.
#pragma once

#include <csignal>

namespace stanch::crash {

/// Called before the first page can be parked or spilled.
void arm();

/// The stand-in itself. The process ends as the handler that calls it returns.
void take_default_action(int signal, siginfo_t* info, void* context);

/// For a signal that has a handler of the host's. If that returns, abort() restores the default action behind our back.
bool before_hosts_handler(int signal, const siginfo_t& info, ucontext_t& context, bool host_has_handler);

/// Call after the host has changed the action for `signal`.
void rearm(int signal);

/// Whether `handler` is the stand-in, which the host should see as SIG_DFL.
bool is_stand_in(void (*handler)(int));

}  // namespace stanch::crash
