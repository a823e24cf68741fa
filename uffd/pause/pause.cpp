#include "uffd/pause/pause.h"

#include "base/counters.h"
#include "base/futex.h"
#include "base/options.h"
#include "uffd/pause/roll_call.h"

namespace stanch {
namespace {

// The keeper starts no new swap once it has worked for this long, or the first thread has been stopped for this long.
constexpr Duration kWorkingTime = 1500us;
constexpr Duration kStoppedTime = 3ms;
constexpr Duration kSlowPause = 5ms;

constexpr int kOurSignalMark = 0x57a9c4;

constinit RollCall roll;
constinit FutexWord epoch{0};  ///< Odd during a pause.
constinit FutexWord arrivals{0};
constinit std::atomic<uint32_t> threads_using_roll{0};
constinit SignalAction libc_action;
constinit unsigned failures_in_a_row = 0;

void wait_out(RollCall::Entry& entry, uint32_t pause, uintptr_t stack_pointer) {
  entry.stack_pointer = stack_pointer;
  entry.thread_pointer = address_of(__builtin_thread_pointer());
  entry.arrived.store(true, std::memory_order_release);
  --threads_using_roll;
  ++arrivals;
  wake(arrivals);
  while (epoch.load() == pause) wait_while_equal(epoch, pause);
}

void on_pause_signal(int signal, siginfo_t* info, void* context) {
  if (info->si_code != SI_QUEUE || info->si_errno != kOurSignalMark) {
    if (libc_action.has_handler()) libc_action.handler(signal, info, context);
    return;
  }
  const uintptr_t ticket = address_of(info->si_value.sival_ptr);
  const auto pause = static_cast<uint32_t>(ticket >> 32);
  BlockedCall call;
  ++threads_using_roll;
  if (epoch.load() == pause) {
    RollCall::Entry& entry = roll[static_cast<uint32_t>(ticket)];
    call = entry.call;
    entry.interrupted_at = static_cast<uintptr_t>(static_cast<ucontext_t*>(context)->uc_mcontext.gregs[REG_RSP]);
    wait_out(entry, pause, address_of(&call));
  } else {
    --threads_using_roll;  // The keeper gave up on that pause.
  }
  resume_interrupted_call(*static_cast<ucontext_t*>(context), call);
}

/// glibc installs its own handler when the host starts its first thread, which may be after we installed ours.
void install_handler() {
  // It is noted beforehand for a signal that comes at once, and afterwards in case glibc has just installed it.
  const SignalAction current = SignalAction::of(kPauseSignal);
  if (current.handler == on_pause_signal) return;
  libc_action = current;
  libc_action = SignalAction::calling(on_pause_signal).install(kPauseSignal);
}

bool signal_newcomers() {
  for (RollCall::Entry& entry : roll.entries()) {
    if (entry.is_accounted_for() || std::exchange(entry.signalled, true)) continue;
    siginfo_t info{};
    info.si_signo = kPauseSignal;
    info.si_code = SI_QUEUE;
    info.si_errno = kOurSignalMark;
    info.si_value.sival_ptr = pointer_at(uintptr_t{epoch.load()} << 32 | static_cast<size_t>(&entry - &roll[0]));
    const int error = sys::call(SYS_rt_tgsigqueueinfo, sys::process_id(), entry.id, kPauseSignal, &info).error();
    if (error != 0 && error != ESRCH) return false;
    entry.exempt = error == ESRCH;
  }
  return true;
}

bool await_arrivals(Time deadline) {
  for (;;) {
    const uint32_t seen = arrivals.load();
    if (std::ranges::all_of(roll.entries(), &RollCall::Entry::is_accounted_for)) return true;
    if (now() >= deadline) return false;
    wait_while_equal(arrivals, seen, 500us);
    if (arrivals.load() == seen) roll.excuse_the_dead();
  }
}

size_t host_threads() {
  return static_cast<size_t>(std::ranges::count(roll.entries(), false, &RollCall::Entry::exempt));
}

}  // namespace

std::optional<std::string_view> Pause::obstacle(int monitor_id) {
  if (threads_using_roll.load() != 0) return "a thread is slow to leave the last pause";
  roll.clear();
  if (roll.update(monitor_id) == RollCall::Outcome::kUnstoppable) {
    return "a thread blocks every signal, or /proc does not list the threads";
  }
  if (!options.pause && host_threads() > 1) return "RUNTIME_PAUSE is off and the program has several threads";
  return std::nullopt;
}

Pause::Pause(int monitor_id) : monitor_id_(monitor_id) {
  if (obstacle(monitor_id_)) return;
  ++epoch;
  complete_ = (host_threads() == 0 && pass_.emplace()) || (host_threads() == 1 && catch_in_malloc()) ||
              (options.pause && stop_by_signal());
  all_stopped_ = now();
}

bool Pause::catch_in_malloc() {
  RollCall::Entry& only = *std::ranges::find(roll.entries(), false, &RollCall::Entry::exempt);
  // With signals forbidden there is nothing else to try, so it is worth waiting longer.
  const Time deadline = now() + (options.pause ? 3ms : 100ms);
  wanted_in_malloc_ = static_cast<uint32_t>(only.id);
  for (uint32_t seen = arrivals.load(); !only.arrived.load(); seen = arrivals.load()) {
    // Once the thread has taken the offer, it is on its way.
    if (now() >= deadline && wanted_in_malloc_.exchange(0) != 0) return false;
    wait_while_equal(arrivals, seen, 1ms);
  }
  began_ = now();
  pass_.emplace();
  // It may have started another thread since the roll was called.
  return *pass_ && roll.update(monitor_id_) == RollCall::Outcome::kUnchanged;
}

void Pause::wait_in_malloc() {
  __builtin_unwind_init();  // A leak scan finds the registers on the stack.
  const BlockedSignals no_handler_may_run;
  auto id = static_cast<uint32_t>(sys::thread_id());
  ++threads_using_roll;
  if (!wanted_in_malloc_.compare_exchange_strong(id, 0)) {
    --threads_using_roll;
    return;
  }
  wait_out(*std::ranges::find(roll.entries(), static_cast<int>(id), &RollCall::Entry::id), epoch.load(),
           address_of(&id));
}

bool Pause::stop_by_signal() {
  if (!pass_) pass_.emplace();
  if (!*pass_) return false;
  install_handler();
  if (began_ == Time{}) began_ = now();
  signalled_ = true;
  // On a busy machine a thread needs a turn on a CPU before it can answer, so patience grows with each failure.
  const Time deadline = began_ + (2ms + 20us * roll.entries().size()) * (1U << std::min(failures_in_a_row / 4, 3U));
  for (;;) {
    if (!signal_newcomers() || !await_arrivals(deadline)) return false;
    const RollCall::Outcome outcome = roll.update(monitor_id_);
    if (outcome != RollCall::Outcome::kChanged || now() >= deadline) return outcome == RollCall::Outcome::kUnchanged;
  }
}

Pause::~Pause() {
  const Duration length = now() - began_;
  if (epoch.load() % 2 != 0) {
    ++epoch;
    wake(epoch);
  }
  failures_in_a_row = complete_ ? 0 : failures_in_a_row + 1;
  if (began_ == Time{}) return;

  const auto microseconds = static_cast<uint64_t>(length / 1us);
  count(!complete_ ? Counter::kFailedPauses : signalled_ ? Counter::kPauses : Counter::kSwapsInMalloc);
  count(Counter::kPausedMicroseconds, microseconds);
  if (length > kSlowPause) count(Counter::kSlowPauses);
  std::atomic<uint64_t>& longest = counter(Counter::kLongestPauseMicroseconds);
  longest = std::max(longest.load(), microseconds);
}

bool Pause::is_overdue() const { return now() >= std::min(all_stopped_ + kWorkingTime, began_ + kStoppedTime); }

bool Pause::is_in_use(PageRange range) {
  constexpr size_t kReach = 16 * kKiB;  // Covers the handler's frames, and libc's thread record.
  return std::ranges::any_of(roll.entries(), [&](const RollCall::Entry& entry) {
    const auto near = [&](uintptr_t address) { return range.overlaps({pointer_at(address - kReach), 2 * kReach}); };
    return !entry.exempt && (near(entry.stack_pointer) || near(entry.thread_pointer));
  });
}

std::span<const RollCall::Entry> Pause::threads() { return roll.entries(); }

void Pause::reset_in_child() {
  wanted_in_malloc_ = 0;
  threads_using_roll = 0;
  if (epoch.load() % 2 != 0) ++epoch;
}

}  // namespace stanch
