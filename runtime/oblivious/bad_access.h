// Decides what becomes of a SIGSEGV or SIGBUS: a dropped write, a read that gets a value, or what always happened.
#pragma once

#include <ucontext.h>

#include <csignal>

namespace stanch::oblivious {

/// Takes over the signals, if the options call for that.
void start();

/// A FirstLook.
bool look_at_fault(int signal, const siginfo_t& info, ucontext_t& context, bool host_has_handler);

}  // namespace stanch::oblivious
