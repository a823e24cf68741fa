#include "runtime/ending.h"

#include <cxxabi.h>
#include <sys/auxv.h>

#include "base/files.h"
#include "base/kernel/seccomp.h"
#include "base/log.h"
#include "base/options.h"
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
#include "runtime/tracing/tracing.h"
#include "runtime/tracing/why.h"
#include "runtime/tracking/tracking.h"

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

void log_report(const leaks::Marked& marked, leaks::Scan::Outcome& outcome, void* /*unused*/) {
  outcome.findings = log_leaks(marked);
}

void write_explanations(const leaks::Marked& marked, leaks::Scan::Outcome& /*outcome*/, void* /*unused*/) {
  why::write_findings(marked.objects, marked.process_id);
}

/// Returns the findings, or -1. No keeper runs.
long run_scan(const leaks::Scan::Caller& caller, leaks::Scan::Body body) {
  leaks::Scan scan;
  seccomp::probe();
  const int error = scan.begin(caller, body, nullptr);
  if (body == leaks::save_evidence) return leaks::check_saved(error, scan), 0;
  if (error == 0 && scan.outcome().finished) return static_cast<long>(scan.outcome().findings);
  log::write(Line("the leak scan failed: ", Errno{error != 0 ? error : ENOMEM}).view());
  return -1;
}

/// Runs `body` for one thread at a time, on a large stack, with no keeper.
template <class Body>
void take_turn(Body body) {
  if (!tracking::is_on() || !process::may_stop_keeper()) return;
  const BlockedSignals uninterrupted;
  const Inside inside;
  if (!inside) return;
  // A second thread that ends the process must not cut the first one's work short.
  const Lock lock(finishing);
  call_on_spare_stack([&] {
    aging::suspend();
    body();
  });
}

}  // namespace

void prepare() {
  // With no library's handle, it is not run along with our destructor, and the loader's handler is registered later.
  if (tracking::is_on()) abi::__cxa_atexit(after_destructors, nullptr, nullptr);
}

void note_exit(uintptr_t stack_pointer) { exit_stack_pointer = stack_pointer; }

int finish(uintptr_t stack_pointer, Extent extent, uintptr_t interrupted_at) {
  bool has_found = false;
  take_turn([&] {
    if (finished.exchange(true)) return;
    guarding::patrol();
    tracing::finish();
    const leaks::Scan::Body body = options.mode == Mode::kTrain ? leaks::save_evidence
                                   : options.mode == Mode::kWhy ? write_explanations
                                                                : log_report;
    const bool scans = options.mode == Mode::kWhy || (options.mode != Mode::kTrace && extent == Extent::kWithLeaks);
    has_found =
        (scans && run_scan({stack_pointer, 0, interrupted_at, true}, body) != 0) || errors::summary().errors != 0;
    log::flush();
  });
  return has_found && options.mode == Mode::kCheck ? options.error_exit_status : 0;
}

long scan_now(uintptr_t stack_pointer) {
  long lost = -1;
  take_turn([&] {
    lost = run_scan({stack_pointer}, log_report);
    aging::resume();
  });
  return lost;
}

void before_exec() {
  const Inside inside;
  if (!inside || !tracking::is_on() || !process::may_stop_keeper()) return;
  // Looking through a parent's whole heap in each child would be slow.
  if (!process::was_forked()) guarding::patrol();
  tracing::flush();
}

void reset_in_child() {
  finished = false;
  new (&finishing) Mutex;
}

}  // namespace stanch::ending
