#include "base/signals.h"

namespace stanch {

SignalAction SignalAction::calling(SignalHandler handler) {
  return {handler, SA_SIGINFO | SA_RESTART | SA_ONSTACK | cpu::kRestorerFlag, cpu::kSignalRestorer, ~SignalSet{0}};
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
