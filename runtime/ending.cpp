#include "runtime/ending.h"

#include <cxxabi.h>
#include <sys/auxv.h>

#include "base/files.h"
#include "base/kernel/seccomp.h"
#include "base/log.h"
#include "base/signals.h"
#include "base/spare_stack.h"
#include "policies/aging/aging.h"
#include "runtime/faults/errors.h"
#include "runtime/faults/guarding.h"
#include "runtime/host/next.h"
#include "runtime/leaks/leak_service.h"
#include "runtime/leaks/leak_text.h"
#include "runtime/process.h"
#include "runtime/sites/modules.h"
#include "runtime/tracking/tracking.h"
#include "uffd/pause/roll_call.h"

extern "C" void* __libc_stack_end;

namespace stanch::ending {
namespace {

constinit std::atomic<bool> finished{false};
constinit Mutex finishing;
constinit thread_local uintptr_t exit_stack_pointer = 0;

/// Once main has returned, the stack holds only what its dead frames have left behind.
bool has_main_returned(Frame frame) {
  const Inside inside;
  uintptr_t outside_libc = 0;
  size_t depth = 0;
  if (!inside) return false;
  Walker().visit_frames(frame, [&](const Step& step, Frame) {
    if (!modules.locate(step.return_address).is_in_libc()) outside_libc = step.return_address;
    return outside_libc == 0 && ++depth < 16;
  });
  constexpr uintptr_t kLongestEntry = 64;
  return outside_libc - getauxval(AT_ENTRY) < kLongestEntry;
}

void after_destructors(void* /*unused*/) {
  __builtin_unwind_init();
  const auto* frame = static_cast<const uintptr_t*>(__builtin_frame_address(0));
  uintptr_t stack_pointer = exit_stack_pointer;
  if (stack_pointer == 0)
    stack_pointer =
        has_main_returned({address_of(frame + 1), *frame}) ? address_of(__libc_stack_end) : current_stack_pointer();
  // glibc lets a handler call exit again. The remaining handlers run, and the last status counts.
  if (const int status = finish(stack_pointer)) next().exit(status);
}

int report_leaks(uintptr_t stack_pointer) {
  leaks::Scan scan;
  const auto check = [](const leaks::Marked& marked, leaks::Scan::Outcome& outcome, void*) {
    outcome.findings = log_leaks(marked);
  };
  const int error = scan.begin({stack_pointer}, options.mode == Mode::kTrain ? leaks::save_evidence : +check, nullptr);

  if (options.mode == Mode::kTrain) {
    leaks::check_saved(error, scan);
    return 0;
  }
  const bool failed = error != 0 || !scan.outcome().finished;
  if (failed) log::write(Line("the leak scan failed: ", Errno{error != 0 ? error : ENOMEM}).view());
  return failed || scan.outcome().findings != 0 ? options.error_exit_status : 0;
}

}  // namespace

void prepare() {
  // With no library's handle, it is not run along with our destructor, and the loader's handler is registered later.
  if (tracking::is_on()) abi::__cxa_atexit(after_destructors, nullptr, nullptr);
}

void note_exit(uintptr_t stack_pointer) { exit_stack_pointer = stack_pointer; }

int finish(uintptr_t stack_pointer, bool scans) {
  if (!tracking::is_on() || !process::may_stop_keeper()) return 0;
  const BlockedSignals uninterrupted;
  const Inside inside;
  if (!inside) return 0;
  // A second thread that ends the process must not cut the first one's work short. It may be paused meanwhile.
  if (!finishing.try_lock()) {
    const SignalSet pause = signal_bit(kPauseSignal);
    sys::raw(SYS_rt_sigprocmask, SIG_UNBLOCK, sys::word(&pause), 0, sizeof pause);
    finishing.lock();
  }
  int status = 0;
  if (!finished.exchange(true)) {
    call_on_spare_stack([&] {
      aging::suspend();
      seccomp::probe();
      guarding::patrol();
      if (scans) status = report_leaks(stack_pointer);
      if (errors::summary().errors != 0) status = options.error_exit_status;
      log::flush();
    });
  }
  finishing.unlock();
  return status;
}

void reset_in_child() {
  finished = false;
  new (&finishing) Mutex;
}

}  // namespace stanch::ending
