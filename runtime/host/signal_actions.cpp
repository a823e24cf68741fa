// Keeps the stand-in for the default action (crash.h) in place and out of the host's sight.
#include "runtime/crash.h"
#include "runtime/export.h"
#include "runtime/host/next.h"

namespace stanch {

STANCH_EXPORT int sigaction(int number, const struct sigaction* action, struct sigaction* previous) noexcept {
  const int result = next().sigaction(number, action, previous);
  if (result != 0) return result;
  if (previous != nullptr && crash::is_stand_in(previous->sa_handler)) *previous = {};
  if (action != nullptr) crash::rearm(number);
  return 0;
}

STANCH_EXPORT sighandler_t signal(int number, sighandler_t handler) noexcept {
  const sighandler_t previous = next().signal(number, handler);
  crash::rearm(number);
  return crash::is_stand_in(previous) ? SIG_DFL : previous;
}

}  // namespace stanch
