#include "runtime/crash.h"

#include "base/kernel/proc.h"
#include "base/signals.h"
#include "policies/heap/space.h"
#include "runtime/process.h"
#include "uffd/parking/monitor.h"

namespace stanch::crash {
namespace {

constexpr std::array kCoreSignals{SIGSEGV, SIGBUS, SIGABRT, SIGILL, SIGFPE, SIGTRAP, SIGSYS, SIGQUIT};

constinit std::atomic<bool> armed{false};

void mark_segments_for_dumping() {
  // This may be running on a small signal stack.
  proc::for_each_line<512>("/proc/thread-self/maps", [](std::string_view text) {
    const proc::MapsLine line(text);
    if (may_be_ours(line.range.begin) && !line.name.empty()) sys::advise(line.range.slice(0, 1), MADV_POPULATE_WRITE);
  });
}

void before_default_action(int signal, siginfo_t* info, void* /*context*/) {
  if (process::owns_memory()) {
    gate::close();
    Monitor::restore_everything();
    mark_segments_for_dumping();
  }
  // The signal arrives again as this handler returns, so the core shows the original registers and cause.
  SignalAction{}.install(signal);
  if (info == nullptr || !sys::call(SYS_rt_tgsigqueueinfo, sys::process_id(), sys::thread_id(), signal, info)) {
    sys::call(SYS_tgkill, sys::process_id(), sys::thread_id(), signal);
  }
}

}  // namespace

void arm() {
  if (sys::is_forbidden(SYS_rt_sigaction) || sys::is_forbidden(SYS_tgkill) || armed.exchange(true)) return;
  for (const int signal : kCoreSignals) rearm(signal);
}

void rearm(int signal) {
  if (!armed || std::ranges::find(kCoreSignals, signal) == kCoreSignals.end()) return;
  if (signal == SIGQUIT && sys::process_id() == 1) return;  // A namespace's first process ignores it by default.
  if (SignalAction::of(signal).handler != nullptr) return;
  // Another thread may install its own at this moment. If so, it is put back.
  const SignalAction replaced = SignalAction::calling(before_default_action).install(signal);
  if (replaced.handler != nullptr) replaced.install(signal);
}

bool is_stand_in(void (*handler)(int)) {
  return reinterpret_cast<uintptr_t>(handler) == reinterpret_cast<uintptr_t>(&before_default_action);
}

}  // namespace stanch::crash
