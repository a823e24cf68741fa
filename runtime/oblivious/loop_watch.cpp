#include "runtime/oblivious/loop_watch.h"

#include "base/counters.h"
#include "base/kernel/proc.h"
#include "base/options.h"
#include "policies/emulator/loop_escape.h"
#include "runtime/errors/error_stack.h"
#include "runtime/errors/errors.h"
#include "runtime/loader/loaded_objects.h"
#include "runtime/process/process.h"
#include "runtime/signals/actions.h"
#include "runtime/stacks/stacks.h"
#include "uffd/gate.h"

namespace stanch::loops {
namespace {

constexpr int kOurMark = 0x57a9c5;
constexpr Duration kRound = 250ms;
constexpr size_t kFewestMoves = 1 << 14;
constexpr size_t kMostMoves = 1 << 22;

struct Activity {
  int id = 0;
  bool is_ours = false;
  bool is_running = false;
  bool blocks_us = false;
  uint64_t sleeps = 0;
  uint64_t user_ticks = 0;
  uint64_t kernel_ticks = 0;
  uint64_t busy_rounds = 0;

  Activity() = default;
  explicit Activity(int id) : id(id) {
    proc::for_each_line(Text<64>("/proc/self/task/", id, "/status").c_str(), [&](std::string_view value) {
      const std::string_view label = take_until(value, ':');
      value = trim(value);
      if (label == "Name") is_ours = value == "stanch-keeper" || value.starts_with("iou-wrk-");
      if (label == "State") is_running = value.starts_with('R');
      if (label == "SigBlk") blocks_us = (leading_number(value, 16).value_or(0) & signal_bit(SIGSEGV)) != 0;
      if (label == "voluntary_ctxt_switches") sleeps = leading_number(value).value_or(0);
    });
    if (!is_running || is_ours) return;
    proc::for_each_line(Text<64>("/proc/self/task/", id, "/stat").c_str(), [&](std::string_view line) {
      constexpr int kFieldsBeforeTimes = 11;
      line.remove_prefix(line.rfind(')') + 1);
      for (int field = 0; field < kFieldsBeforeTimes; ++field) take_word(line);
      user_ticks = leading_number(take_word(line)).value_or(0);
      kernel_ticks = leading_number(take_word(line)).value_or(0);
    });
  }
};

constinit BoundedVector<Activity, 64> running;
constinit Time next_round{};
constinit uint64_t escapes_seen = 0;

void ask(const Activity& thread) {
  siginfo_t info{};
  info.si_signo = SIGSEGV;
  info.si_code = SI_QUEUE;
  info.si_errno = kOurMark;
  info.si_value.sival_int = static_cast<int>(std::min(kFewestMoves * thread.busy_rounds * thread.busy_rounds,
                                                      std::min(4 * kFewestMoves * thread.busy_rounds, kMostMoves)));
  // The gate keeps the signal away from an exec. A host that has gone round our sigaction would take it for a crash.
  if (const gate::Pass pass; pass && signals::is_in_place(SIGSEGV))
    sys::call(SYS_rt_tgsigqueueinfo, sys::process_id(), thread.id, SIGSEGV, &info);
}

oblivious::Company company() {
  constexpr SignalSet kFaults = signal_bit(SIGSEGV) | signal_bit(SIGBUS) | signal_bit(SIGABRT) | signal_bit(SIGILL) |
                                signal_bit(SIGFPE) | signal_bit(SIGTRAP) | signal_bit(SIGSYS) | signal_bit(32) |
                                signal_bit(33);
  constexpr SignalSet kEndings = signal_bit(SIGTERM) | signal_bit(SIGINT) | signal_bit(SIGQUIT) | signal_bit(SIGPIPE);
  SignalSet handled = 0;
  for (int signal = 1; signal < NSIG; ++signal) {
    const SignalAction action = SignalAction::of(signal);
    if (action.has_handler() && !our_extent().contains(reinterpret_cast<void*>(action.handler)))
      handled |= signal_bit(signal);
  }
  size_t threads = 0;
  const bool listed =
      proc::for_each_numbered("/proc/self/task", [&](int id) { threads += Activity(id).is_ours ? 0 : 1; });
  return {!listed || threads > 1, (handled & ~kFaults & ~kEndings) != 0, (handled & ~kFaults) != 0};
}

}  // namespace

void watch() {
  if (!cpu::kHasWholeEmulator) return;
  if (options.oblivious() != Oblivious::kAll || !signals::owns(SIGSEGV) || now() < next_round) return;
  next_round = now() + kRound;
  // After one escape, the next walk of the same list will need another.
  const bool starts_over = std::exchange(escapes_seen, counter(Counter::kEscapedLoops)) != escapes_seen;
  const decltype(running) before = running;
  running.clear();
  proc::for_each_numbered("/proc/self/task", [&](int id) {
    Activity thread(id);
    if (!thread.is_running || thread.is_ours || thread.blocks_us || running.full()) return;
    const Activity* earlier = std::ranges::find(before, id, &Activity::id);
    if (earlier != before.end() && thread.sleeps == earlier->sleeps && thread.user_ticks > earlier->user_ticks &&
        (thread.kernel_ticks - earlier->kernel_ticks) * 16 <= thread.user_ticks - earlier->user_ticks) {
      thread.busy_rounds = starts_over ? 1 : earlier->busy_rounds + 1;
    } else if (earlier != before.end() && std::has_single_bit(earlier->busy_rounds)) {
      thread.busy_rounds = earlier->busy_rounds + 1;  // Looking at itself took it into the kernel.
      return void(running.push_back(thread));
    }
    if (std::has_single_bit(thread.busy_rounds)) ask(thread);
    running.push_back(thread);
  });
}

bool answer(const siginfo_t& info, ucontext_t& context) {
  if (info.si_code != SI_QUEUE || info.si_errno != kOurMark) return false;

  const BlockedSignals uninterrupted;
  const Inside inside;
  if (!inside) return true;
  error_stack::enter_blocked([&] {
    count(Counter::kLoopChecks);
    const std::optional<Incident> escape =
        oblivious::escape_loop(context.uc_mcontext, company, static_cast<size_t>(info.si_value.sival_int));
    if (escape)
      errors::report(*escape, stacks.capture_interrupted(this_thread.walker, context.uc_mcontext, Stacks::kUsualDepth));
  });
  return true;
}

}  // namespace stanch::loops
