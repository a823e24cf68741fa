#include "runtime/development/modes/ending.h"

#include <cxxabi.h>
#include <sys/auxv.h>

#include "base/child_reset.h"
#include "base/files.h"
#include "base/kernel/seccomp.h"
#include "base/log.h"
#include "base/options.h"
#include "base/signals.h"
#include "base/spare_stack.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/development/tracing/teardown.h"
#include "runtime/development/tracing/tracing.h"
#include "runtime/development/tracing/why_findings.h"
#include "runtime/development/training/checkpoints.h"
#include "runtime/errors/errors.h"
#include "runtime/guard/guard.h"
#include "runtime/leaks/leak_text.h"
#include "runtime/loader/next.h"
#include "runtime/process/process.h"
#include "runtime/stacks/modules.h"

extern "C" void* __libc_stack_end;

namespace stanch::ending {
namespace {

constinit std::atomic<bool> finished{false};
constinit Mutex finishing;
constinit thread_local uintptr_t exit_stack_pointer = 0;

/// Once main has returned, the stack holds only what its dead frames have left behind.
bool has_main_returned(StackFrame frame) {
  const Inside inside;
  uintptr_t outside_libc = 0;
  size_t depth = 0;
  if (!inside) return false;
  Walker().visit_frames(frame, [&](const Step& step, StackFrame) {
    if (!modules.locate(step.return_address).is_in_libc()) outside_libc = step.return_address;
    return outside_libc == 0 && ++depth < 16;
  });
  constexpr uintptr_t kLongestEntry = 64;
  return outside_libc - getauxval(AT_ENTRY) < kLongestEntry;
}

void log_report(const leaks::Marked& marked, leaks::Scan::Outcome& outcome, void* /*unused*/) {
  log_leaks(marked, outcome);
}

void write_explanations(const leaks::Marked& marked, leaks::Scan::Outcome& /*outcome*/, void* /*unused*/) {
  why::write_findings(marked.objects, marked.process_id);
}

/// Returns one `figure` of the outcome, or -1. No keeper runs.
long run_scan(const leaks::Scan::Caller& caller, leaks::Scan::Body body,
              uint64_t leaks::Scan::Outcome::*figure = &leaks::Scan::Outcome::findings) {
  leaks::Scan scan;
  seccomp::probe();
  const int error = scan.begin(caller, body, nullptr);
  if (error == 0 && scan.outcome().finished) return static_cast<long>(scan.outcome().*figure);
  log::write(Line("the leak scan failed: ", Errno{error != 0 ? error : ENOMEM}).view());
  return -1;
}

/// Runs `body` for one thread at a time, on a large stack, with no keeper.
template <class Body>
void take_turn(Body body) {
  if (!mode_hooks.tracks_objects || !process::may_stop_keeper()) return;
  const BlockedSignals uninterrupted;
  const Inside inside;
  if (!inside) return;
  // A second thread that ends the process must not cut the first one's work short.
  const Lock lock(finishing);
  call_on_spare_stack([&] {
    keeper_thread::suspend();
    body();
  });
}

/// Returns the exit status that should replace the program's, or 0.
int finish(leaks::Scan::Caller caller, bool looks_for_leaks) {
  bool has_found = false;
  take_turn([&] {
    if (finished.exchange(true)) return;
    guard::patrol();
    tracing::finish();
    if (options.mode == Mode::kWhy) {
      caller.before_noting_holders = why::before_scan;
      run_scan(caller, write_explanations);
    } else if (looks_for_leaks && options.mode == Mode::kTrain) {
      seccomp::probe();
      training::save_now(caller);
    } else if (options.mode == Mode::kCheck) {
      const long losses = looks_for_leaks ? run_scan(caller, log_report, &leaks::Scan::Outcome::errors) : 0;
      has_found = losses != 0 || errors::summary().errors != 0;
      if (!looks_for_leaks && has_found) leaks::log_error_summary(sys::process_id());
    }
    log::flush();
  });
  return has_found ? options.error_exit_status : 0;
}

void after_destructors(void* /*unused*/) {
  __builtin_unwind_init();
  const StackFrame caller = StackFrame::calling(__builtin_frame_address(0));
  uintptr_t stack_pointer = exit_stack_pointer;
  if (stack_pointer == 0)
    stack_pointer = has_main_returned(caller) ? address_of(__libc_stack_end) : current_stack_pointer();
  // glibc lets a handler call exit again. The remaining handlers run, and the last status counts.
  if (const int status = finish({stack_pointer, 0, true}, true)) next().exit(status);
}

}  // namespace

void prepare() {
  // With no library's handle, it is not run along with our destructor, and the loader's handler is registered later.
  if (mode_hooks.tracks_objects) abi::__cxa_atexit(after_destructors, nullptr, nullptr);
}

int end(const ModeHooks::Ending& ending) {
  using By = ModeHooks::Ending::By;
  // The last things come after the destructors. What the stack holds from exit's caller on is still the program's.
  if (ending.by == By::kExit) return exit_stack_pointer = ending.stack_pointer, 0;
  // A child that leaves by _exit has usually done one job in its parent's heap, whose leaks are the parent's to report.
  const bool is_helper = ending.by == By::kImmediateExit && options.mode == Mode::kCheck && process::was_forked();
  const bool was_cut_off =
      ending.by == By::kSignal && (ending.signal == 0 || (ending.signal == SIGPIPE && options.mode != Mode::kTrain));
  return finish({ending.stack_pointer, ending.interrupted_at, true}, !is_helper && !was_cut_off);
}

long scan_now(uintptr_t stack_pointer) {
  long lost = -1;
  take_turn([&] {
    lost = run_scan({stack_pointer}, log_report);
    keeper_thread::resume();
  });
  return lost;
}

void before_free(const void* object, StackFrame caller) {
  {
    const Lock lock(tracked_mutex);
    const Tracked tracked = Tracked::at(object);
    if (!tracked.is_live() || !why::teardown::wants_scan(tracked.record->stack) || !process::may_stop_keeper()) return;
  }
  const Time began = now();
  const BlockedSignals uninterrupted;
  if (!finishing.try_lock()) return;
  call_on_spare_stack([&] {
    keeper_thread::suspend();
    const auto note_chains = [](const leaks::Marked& marked, leaks::Scan::Outcome&, void* frame) {
      why::teardown::note_chains(marked.objects, *static_cast<StackFrame*>(frame));
    };
    leaks::Scan().begin({.stack_pointer = caller.sp, .before_noting_holders = [] {}}, note_chains, &caller);
    keeper_thread::resume();
  });
  why::teardown::note_scan_time(now() - began);
  finishing.unlock();
}

void before_exec() {
  const Inside inside;
  if (!inside || !mode_hooks.tracks_objects || !process::may_stop_keeper()) return;
  // Looking through a parent's whole heap in each child would be slow.
  if (!process::was_forked()) guard::patrol();
  tracing::flush();
}

namespace {

void reset_ending_in_child() {
  finished = false;
  new (&finishing) Mutex;
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetEnding{reset_ending_in_child};

}  // namespace

}  // namespace stanch::ending
