// The faults that only a shared span can raise, and that anonymous memory would not.
#pragma once

#include <csignal>

namespace stanch::signals {

/// For a signal handler. Returns true if the access is worth trying again:
///  - SIGBUS, for a store that the file system refuses. Every span is made private.
///  - SIGSEGV, in a child that was forked behind libc's back and so lacks the shared spans. They are mapped privately.
///  - SIGSEGV, for a page that a failed write-back has lost. It is turned into SIGBUS.
///  - SIGBUS, as a parent's warning of such a failure.
bool mend_shared_span(int signal, const siginfo_t& info, const ucontext_t& context);

}  // namespace stanch::signals
