#include "base/signals.h"

// Unwinders recognise a signal frame by these exact bytes and gdb by this name, provided that no unwind entry covers
// them or the byte before.
asm(R"(
  .pushsection .text
  nop
  .type __restore_rt, @function
__restore_rt:
  movq $15, %rax
  syscall
  .size __restore_rt, . - __restore_rt
  .popsection
)");
extern "C" [[gnu::visibility("hidden")]] void return_from_signal() asm("__restore_rt");

namespace stanch {

SignalAction SignalAction::calling(SignalHandler handler) {
  constexpr unsigned long kHasRestorer = 0x04000000;
  return {handler, SA_SIGINFO | SA_RESTART | SA_ONSTACK | kHasRestorer, return_from_signal, ~SignalSet{0}};
}

SignalAction SignalAction::of(int signal) {
  SignalAction action;
  sys::raw(SYS_rt_sigaction, signal, 0, sys::word(&action), sizeof(SignalSet));
  return action;
}

bool SignalAction::is_default(int signal) {
  SignalAction action;
  return sys::raw(SYS_rt_sigaction, signal, 0, sys::word(&action), sizeof(SignalSet)) == 0 && action.handler == nullptr;
}

SignalAction SignalAction::install(int signal) const {
  SignalAction replaced;
  sys::raw(SYS_rt_sigaction, signal, sys::word(this), sys::word(&replaced), sizeof(SignalSet));
  return replaced;
}

}  // namespace stanch
