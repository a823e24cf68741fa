#include "uffd/pause/pause.h"

#include "base/child_reset.h"
#include "base/counters.h"
#include "base/options.h"
#include "base/signals.h"
#include "uffd/pause/timeouts.h"
#include "uffd/pause/tracee.h"

#include <sys/prctl.h>

namespace stanch {
namespace {

using Entry = RollCall::Entry;
using Need = Pause::Need;

/// The keeper starts no new swap once the first thread has been stopped for this long, unless it has had less time to
/// work than the stopping took.
constexpr Duration kStoppedTime = 700us;
/// A vital pause may be noticed, so fewer and longer ones are better.
constexpr Duration kVitalWorkingTime = 20ms;
constexpr Duration kSlowPause = 5ms;
constexpr Duration kIntendedPause = 2ms;
/// A refusal may pass, as when a program makes itself dumpable again. But the kernel may log each one, so we ask ever
/// less often.
constexpr Duration kShortestRefusal = 1s;
constexpr Duration kLongestRefusal = 10min;
constexpr std::string_view kNotAllowed = "the program has several threads, and ptrace is not allowed";

constinit RollCall roll;
constinit FutexWord epoch{0};  ///< Odd during a pause.
constinit FutexWord arrivals{0};
constinit unsigned failures_in_a_row = 0;
constinit Time refused_until{};
constinit Duration refusal_length{};
constinit bool is_known_to_work = false;
constinit std::atomic<Tracer*> finishing{nullptr};
constinit std::atomic<Tracer*> lasting{nullptr};

size_t host_threads() { return static_cast<size_t>(std::ranges::count(roll.entries(), false, &Entry::exempt)); }

RollCall::Activity most_for(Need need) {
  using enum RollCall::Activity;
  constexpr std::array kMost{kResumingWait, kRunning, kOtherWait, kTransfer, kOtherWait, kOtherWait, kTransfer};
  return kMost[static_cast<size_t>(need)];
}

/// Why the threads on the roll may not be stopped through ptrace, or nothing.
std::optional<std::string_view> obstacle_to_ptrace(Need need) {
  using enum RollCall::Activity;
  if (!options.pause) return "RUNTIME_PAUSE is off and the program has several threads";
  if (sys::is_forbidden(SYS_ptrace) || sys::is_forbidden(SYS_wait4) || (need < Need::kScan && now() < refused_until))
    return kNotAllowed;
  if ((need == Need::kUrgent || need == Need::kProof) && now() < timeouts::rest_until())
    return "a thread is waiting for a timeout";
  const bool has_many_transfers =
      std::ranges::count(roll.entries(), kTransfer, &Entry::activity) > long{Tracer::kMostTransfers};
  const RollCall::Activity most = most_for(need == Need::kVital && has_many_transfers ? Need::kUrgent : need);
  for (const Entry& entry : roll.entries()) {
    if (entry.is_accounted_for() || entry.is_seized) continue;
    if (entry.is_traced_by_another) return "a debugger is attached";
    if (entry.activity > most && entry.activity == kTransfer)
      return "a thread is amid a transfer that a stop would cut short";
    if (entry.activity <= most) continue;
    // A program that has changed its user can neither see what its threads wait for, nor ever stop them.
    const bool has_changed_user = sys::call(SYS_prctl, PR_GET_DUMPABLE).value != 1 && sys::call(SYS_geteuid).value != 0;
    return has_changed_user ? kNotAllowed : "a thread would notice being stopped, so that waits until memory is short";
  }
  return std::nullopt;
}

bool can_attach() {
  const arena::Owned<Tracer> tracer(arena::create<Tracer>(roll));
  return tracer && tracer->try_attaching() == 0;
}

bool call_roll(int our_thread) {
  roll.clear();
  return roll.update(our_thread) != RollCall::Outcome::kUnknown;
}

}  // namespace

std::optional<std::string_view> Pause::obstacle(Need need, int our_thread) {
  reap_helper();
  if (is_finishing()) return "a thread is amid a transfer that a stop would cut short";
  if (!call_roll(our_thread)) return "/proc does not list the threads, or there are too many";
  return host_threads() > 1 ? obstacle_to_ptrace(need) : std::nullopt;
}

std::optional<std::string_view> Pause::obstacle_in_kernel() {
  if (is_known_to_work || host_threads() <= 1) return std::nullopt;
  is_known_to_work = lasting != nullptr ? sys::call(SYS_prctl, PR_GET_DUMPABLE).value == 1 : can_attach();
  refusal_length = is_known_to_work ? 0ns : std::clamp(2 * refusal_length, kShortestRefusal, kLongestRefusal);
  refused_until = now() + refusal_length;
  return is_known_to_work ? std::nullopt : std::optional(kNotAllowed);
}

Pause::Pause(Need need, int our_thread) : need_(need), our_thread_(our_thread) {
  if (obstacle(need, our_thread_)) return;
  ++epoch;
  if (host_threads() == 0) complete_ = static_cast<bool>(pass_.emplace());
  // With nothing else to try, a lone thread is worth waiting longer for.
  if (host_threads() == 1) complete_ = catch_in_malloc(obstacle_to_ptrace(need) ? 100ms : 3ms);
  if (!complete_ && began_ == Time{}) complete_ = stop_by_ptrace(need);
  all_stopped_ = now();
}

bool Pause::catch_in_malloc(Duration patience) {
  Entry& only = *std::ranges::find(roll.entries(), false, &Entry::exempt);
  const Time deadline = now() + patience;
  wanted_in_malloc_ = static_cast<uint32_t>(only.id);
  for (uint32_t seen = arrivals.load(); !only.stopped.load(); seen = arrivals.load()) {
    // Once the thread has taken the offer, it is on its way.
    if (now() >= deadline && wanted_in_malloc_.exchange(0) != 0) {
      if (!call_roll(our_thread_)) began_ = now();  // What it was doing is out of date.
      return false;
    }
    wait_while_equal(arrivals, seen, 1ms);
  }
  began_ = now();
  // It may have started another thread since the roll was called.
  return pass_.emplace() && roll.update(our_thread_) == RollCall::Outcome::kUnchanged;
}

void Pause::wait_in_malloc() {
  __builtin_unwind_init();  // A leak scan finds the registers on the stack.
  const BlockedSignals no_handler_may_run;
  auto id = static_cast<uint32_t>(sys::thread_id());
  if (!wanted_in_malloc_.compare_exchange_strong(id, 0)) return;

  const uint32_t pause = epoch.load();
  Entry& entry = *std::ranges::find(roll.entries(), static_cast<int>(id), &Entry::id);
  entry.stack_pointer = address_of(&id);
  entry.thread_pointer = address_of(__builtin_thread_pointer());
  entry.stopped.store(true, std::memory_order_release);
  ++arrivals;
  wake(arrivals);
  while (epoch.load() == pause) wait_while_equal(epoch, pause);
}

bool Pause::stop_by_ptrace(Need need) {
  Tracee::look_at_handlers();
  if (obstacle_to_ptrace(need)) return false;
  if (lasting == nullptr) own_tracer_.reset(arena::create<Tracer>(roll));
  tracer_ = own_tracer_ ? own_tracer_.get() : lasting.load();
  if (tracer_ == nullptr) return false;
  tracer_->begin(need >= Need::kProof);
  if (!pass_.emplace()) return false;
  began_ = now();
  // On a busy machine a thread needs a turn on a CPU before it can stop, so patience grows with each failure.
  const Duration patience = (need >= Need::kUrgent ? 40ms : 4ms) + 40us * roll.entries().size();
  const Time deadline = began_ + patience * (1U << std::min(failures_in_a_row / 2, 3U));
  for (;; need = std::max(need, Need::kWorthwhile)) {
    const int error = tracer_->stop_listed(deadline, most_for(need));
    if (error != 0) roll.excuse_the_dead();  // A thread that is exiting refuses too.
    if (error != 0 && !std::ranges::all_of(roll.entries(), &Entry::is_accounted_for)) {
      if (error != ETIMEDOUT) is_known_to_work = false;
      if (error != ETIMEDOUT && failures_in_a_row >= 2) refused_until = now() + kShortestRefusal;
      return false;
    }
    const RollCall::Outcome outcome = roll.update(our_thread_);
    if (outcome != RollCall::Outcome::kChanged || now() >= deadline) return outcome == RollCall::Outcome::kUnchanged;
    if (obstacle_to_ptrace(std::max(need, Need::kWorthwhile))) return false;
  }
}

Pause::~Pause() {
  const Duration length = now() - began_;
  const bool was_traced = tracer_ != nullptr;
  if (was_traced) tracer_->release();
  pass_.reset();
  if (own_tracer_ && own_tracer_->is_finishing() && ThreadBlock::current() != nullptr)
    finishing = own_tracer_.release();
  if (epoch.load() % 2 != 0) {
    ++epoch;
    wake(epoch);
  }
  if (began_ == Time{}) return;

  failures_in_a_row = complete_ ? 0 : failures_in_a_row + 1;
  const auto microseconds = static_cast<uint64_t>(length / 1us);
  count(!complete_ ? Counter::kFailedPauses : was_traced ? Counter::kPauses : Counter::kSwapsInMalloc);
  count(Counter::kPausedMicroseconds, microseconds);
  if (length > kIntendedPause) count(Counter::kPausesOver2Ms);
  if (length > kSlowPause) count(Counter::kSlowPauses);
  std::atomic<uint64_t>& longest = counter(Counter::kLongestPauseMicroseconds);
  longest = std::max(longest.load(), microseconds);
}

bool Pause::is_finishing() { return finishing != nullptr || (lasting != nullptr && lasting.load()->is_finishing()); }
bool Pause::has_helper() { return finishing != nullptr || lasting != nullptr; }

void Pause::keep_helper() {
  if (lasting == nullptr && options.pause && !sys::is_forbidden(SYS_ptrace) && !sys::is_forbidden(SYS_wait4) &&
      can_attach())
    lasting = arena::create<Tracer>(roll, Tracer::Life::kLasting);
}

void Pause::reap_helper() {
  if (const Tracer* helper = finishing; helper != nullptr && !helper->is_finishing())
    arena::destroy(finishing.exchange(nullptr));
  if (lasting != nullptr && !lasting.load()->is_running()) arena::destroy(lasting.exchange(nullptr));
}

void Pause::dismiss_helper() {
  is_known_to_work = false;  // The next keeper may have other credentials.
  for (const Time deadline = now() + 100ms; reap_helper(), is_finishing() && now() < deadline;) sleep_for(1ms);
  arena::destroy(finishing.exchange(nullptr));
  arena::destroy(lasting.exchange(nullptr));
}

bool Pause::is_overdue() const {
  if (need_ == Need::kVital) return now() >= all_stopped_ + kVitalWorkingTime;
  return now() >= std::max(began_ + kStoppedTime,
                           all_stopped_ + std::min<Duration>(all_stopped_ - began_, 40us * roll.entries().size()));
}

bool Pause::is_in_use(PageRange range) {
  constexpr size_t kReach = 16 * kKiB;  // Covers our frames in malloc, and libc's thread record.
  return std::ranges::any_of(roll.entries(), [&](const Entry& entry) {
    const auto near = [&](uintptr_t address) { return range.overlaps({pointer_at(address - kReach), 2 * kReach}); };
    return !entry.exempt && (near(entry.stack_pointer) || near(entry.thread_pointer));
  });
}

std::span<const Entry> Pause::threads() { return roll.entries(); }

std::optional<std::span<const uintptr_t>> Pause::registers() const {
  return tracer_ != nullptr ? tracer_->registers() : std::span<const uintptr_t>();
}

void Pause::reset_in_child() {
  wanted_in_malloc_ = 0;
  finishing = lasting = nullptr;
  is_known_to_work = false;
  if (epoch.load() % 2 != 0) ++epoch;
}

STANCH_RESET_IN_CHILD constexpr ChildReset kResetPause{Pause::reset_in_child};

}  // namespace stanch
