// Keeps our handlers (runtime/signals/) in place and out of the host's sight.
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/signals/actions.h"
#include "runtime/signals/crash.h"

namespace stanch {
namespace {

/// The default action can follow such a handler with no call that we would see, and its core would lack the heap.
void watch_over(int number, sighandler_t handler, unsigned flags) {
  const bool may_hide_crash =
      number == SIGABRT || ((number == SIGILL || number == SIGFPE) && (flags & SA_RESETHAND) != 0);
  if (may_hide_crash && handler != SIG_DFL && handler != SIG_IGN && !signals::owns(number))
    signals::take_over_later(number, crash::before_hosts_handler);
}

sighandler_t set_handler(sighandler_t (*original)(int, sighandler_t), int number, sighandler_t handler,
                         unsigned flags) {
  watch_over(number, handler, flags);
  if (!signals::owns(number) || handler == SIG_ERR) {
    if (handler != SIG_ERR) signals::forget_mask_of(number);
    const sighandler_t previous = original(number, handler);
    crash::rearm(number);
    return crash::is_stand_in(previous) ? SIG_DFL : previous;
  }
  struct sigaction action {};
  action.sa_handler = handler;
  action.sa_flags = static_cast<int>(flags);
  if ((flags & SA_NODEFER) == 0) sigaddset(&action.sa_mask, number);
  return signals::change_action(number, &action, &action) == 0 ? action.sa_handler : SIG_ERR;
}

}  // namespace

STANCH_EXPORT int sigaction(int number, const struct sigaction* action, struct sigaction* previous) noexcept {
  if (action != nullptr) watch_over(number, action->sa_handler, static_cast<unsigned>(action->sa_flags));
  if (signals::owns(number)) return signals::change_action(number, action, previous);
  const int result = signals::change_other_action(number, action, previous);
  if (result != 0) return result;
  if (previous != nullptr && crash::is_stand_in(previous->sa_handler)) *previous = {};
  if (action != nullptr) crash::rearm(number);
  return 0;
}

STANCH_EXPORT sighandler_t signal(int number, sighandler_t handler) noexcept {
  return set_handler(next().signal, number, handler, SA_RESTART);
}

/// What signal is in a program that was compiled as strict ISO C.
STANCH_EXPORT sighandler_t __sysv_signal(int number, sighandler_t handler) noexcept {
  return set_handler(next().__sysv_signal, number, handler, SA_RESETHAND | SA_NODEFER);
}

STANCH_EXPORT int sigprocmask(int how, const sigset_t* mask, sigset_t* previous) noexcept {
  return signals::change_mask(next().sigprocmask, how, mask, previous);
}

STANCH_EXPORT int pthread_sigmask(int how, const sigset_t* mask, sigset_t* previous) noexcept {
  return signals::change_mask(next().pthread_sigmask, how, mask, previous);
}

}  // namespace stanch
