#include "runtime/signals/crash.h"

#include "base/kernel/proc.h"
#include "base/signals.h"
#include "base/spare_stack.h"
#include "policies/heap/space.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "uffd/parking/monitor.h"

namespace stanch::crash {
namespace {

constexpr std::array kCoreSignals{SIGSEGV, SIGBUS, SIGABRT, SIGILL, SIGFPE, SIGTRAP, SIGSYS, SIGQUIT};

/// Training and check mode have last things to do when one of these ends the process.
constexpr std::array kEndingSignals{SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGPIPE, SIGALRM, SIGUSR1, SIGUSR2, SIGXCPU};

bool dumps_core(int signal) { return std::ranges::find(kCoreSignals, signal) != kCoreSignals.end(); }
bool ends_mode(int signal) {
  return mode_hooks.tracks_objects && std::ranges::find(kEndingSignals, signal) != kEndingSignals.end();
}

constinit std::atomic<bool> armed{false};

void mark_segments_for_dumping() {
  // This may be running on a small signal stack.
  proc::for_each_line<512>("/proc/thread-self/maps", [](std::string_view text) {
    const proc::MapsLine line(text);
    if (may_be_ours(line.range.begin) && !line.name.empty()) sys::advise(line.range.slice(0, 1), MADV_POPULATE_WRITE);
  });
}

/// Leaves the gate closed.
void prepare_for_core() {
  gate::close();
  Monitor::restore_everything();
  mode_hooks.notify(ModeHooks::Event::kCopyingMemory);
  mark_segments_for_dumping();
}

}  // namespace

bool before_hosts_handler(int signal, const siginfo_t& info, ucontext_t& /*context*/, bool host_has_handler) {
  const bool may_be_abort = signal == SIGABRT && info.si_code == SI_TKILL && info.si_pid == sys::process_id();
  if (may_be_abort && host_has_handler && armed && process::owns_memory()) prepare_for_core(), gate::open();
  return false;
}

void take_default_action(int signal, siginfo_t* info, void* context) {
  set_signal_mask(kEverySignal);
  if (ends_mode(signal) && process::owns_memory()) {
    // A second signal does not wait, in case the thread never leaves.
    if (this_thread.inside && std::exchange(this_thread.put_off_signal, signal) == 0) return;
  }
  const uintptr_t interrupted_at =
      context != nullptr ? cpu::stack_pointer_of(static_cast<ucontext_t*>(context)->uc_mcontext) : 0;
  mode_hooks.end(
      {ModeHooks::Ending::By::kSignal, current_stack_pointer(), ends_mode(signal) ? signal : 0, interrupted_at});
  if (dumps_core(signal) && process::owns_memory()) prepare_for_core();
  // The signal arrives again as this handler returns, so the core shows the original registers and cause.
  SignalAction{}.install(signal);
  // A filter may have refused that. A fault whose signal is blocked is fatal too.
  if (context != nullptr && !SignalAction::is_default(signal))
    return void(sigaddset(&static_cast<ucontext_t*>(context)->uc_sigmask, signal));
  if (info == nullptr || !sys::call(SYS_rt_tgsigqueueinfo, sys::process_id(), sys::thread_id(), signal, info)) {
    sys::call(SYS_tgkill, sys::process_id(), sys::thread_id(), signal);
  }
}

void arm() {
  if (sys::is_forbidden(SYS_rt_sigaction) || sys::is_forbidden(SYS_tgkill) || armed.exchange(true)) return;
  for (int signal = 1; signal <= SIGSYS; ++signal) rearm(signal);
}

void rearm(int signal) {
  if (!armed || !(dumps_core(signal) || ends_mode(signal))) return;
  // A namespace's first process ignores these by default.
  if (std::ranges::find(kEndingSignals, signal) != kEndingSignals.end() && sys::process_id() == 1) return;
  if (SignalAction::of(signal).handler != nullptr) return;
  // Another thread may install its own at this moment. If so, it is put back.
  const SignalAction replaced = SignalAction::calling(take_default_action).install(signal);
  if (replaced.handler != nullptr) replaced.install(signal);
}

bool is_stand_in(void (*handler)(int)) {
  return reinterpret_cast<uintptr_t>(handler) == reinterpret_cast<uintptr_t>(&take_default_action);
}

}  // namespace stanch::crash
