#include "uffd/pause/tracer.h"

#include <elf.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/wait.h>

#include "base/counters.h"
#include "base/kernel/clone.h"
#include "base/kernel/proc.h"
#include "uffd/pause/timeouts.h"

namespace stanch {
namespace {

using Entry = RollCall::Entry;

constexpr size_t kStackSize = 64 * kKiB;
constexpr Duration kPollingGap = 20us;

constinit std::atomic<long> allowed_by_host{0};

/// The order in which threads stop. They go on in the opposite one.
///
/// The kernel does not discard an ignored signal that is meant for a traced thread, and wakes another thread for it.
/// That would fail the wait of one that we do not hold, so those waits stop first, and the leader, for which most
/// signals are meant, last. Threads that are at work come late too, so that they do not wait for hundreds of others to
/// wake.
enum Turn : uint8_t { kFragileWait, kResumingWait, kRunning, kLeader };

Turn turn_of(const Entry& entry, int leader) {
  if (entry.id == leader) return kLeader;
  return entry.activity == RollCall::Activity::kRunning        ? kRunning
         : entry.activity == RollCall::Activity::kResumingWait ? kResumingWait
                                                               : kFragileWait;
}

}  // namespace

Tracer::Tracer(RollCall& roll, Life life) : roll_(roll), life_(life), stack_(arena::map(kStackSize), kStackSize) {
  helper_ = !stack_
                ? sys::Result::failure(ENOMEM)
                : clone_running(
                      CLONE_VM | CLONE_FILES | CLONE_FS | CLONE_UNTRACED | CLONE_CHILD_CLEARTID, stack_.range().end(),
                      [](void* self) { static_cast<Tracer*>(self)->serve(); }, this, &running_);
}

void Tracer::begin(bool saves_registers) {
  saves_registers_ = saves_registers;
  registers_ = {};
  order_ = kNone;
  wake(order_);
  // Yama lets a process trace only its descendants, unless the one that is traced says otherwise.
  has_asked_yama_ = helper_ && proc::number("/proc/sys/kernel/yama/ptrace_scope") == 1 &&
                    sys::call(SYS_prctl, PR_SET_PTRACER, helper_.value);
}

void Tracer::give_order(Order order) {
  order_ = order;
  wake(order_);
  while (order_.load() == order && running_.load() != 0) {
    wait_while_equal(order_, order, 10ms);
    // A stop of the host's process group may have caught the helper as it left the group.
    if (order_.load() == order) sys::call(SYS_tgkill, helper_.value, helper_.value, SIGCONT);
  }
}

void Tracer::release() {
  if (!helper_ || order_.load() > kRelease) return;
  give_order(kRelease);
  if (std::exchange(has_asked_yama_, false)) sys::call(SYS_prctl, PR_SET_PTRACER, allowed_by_host.load());
}

Tracer::~Tracer() {
  if (!helper_) return;
  release();
  order_ = kEnd;
  wake(order_);
  // The kernel's wake-up at exit is not a private one.
  while (running_.load() != 0) sys::raw(SYS_futex, sys::word(&running_), FUTEX_WAIT, 1);
  sys::raw(SYS_wait4, helper_.value, 0, __WCLONE);
}

int Tracer::stop_listed(Time until, RollCall::Activity most) {
  if (!helper_) return helper_.error();
  deadline_ = until;
  most_ = most;
  give_order(kStop);
  return running_.load() != 0 ? error_ : ECHILD;
}

std::optional<std::span<const uintptr_t>> Tracer::registers() const {
  return registers_.failed() ? std::nullopt : std::optional(std::span(registers_.begin(), registers_.size()));
}

int Tracer::try_attaching() {
  if (!helper_) return helper_.error();
  error_ = ECHILD;
  begin(false);
  give_order(kTry);
  return error_;
}

void Tracer::note_allowed_tracer(long process) { allowed_by_host = process; }

void Tracer::serve() {
  // If its owner dies, the helper must too, which frees the threads.
  if (!sys::call(SYS_prctl, PR_SET_PDEATHSIG, SIGKILL) || sys::call(SYS_getppid).value != host_id_) return;
  // A signal that stops the host's process group must not stop the helper, which has to pass that stop on.
  sys::call(SYS_setpgid, 0, 0);
  sys::call(SYS_prctl, PR_SET_TIMERSLACK, 1);  // The usual slack would triple each gap between two looks.
  for (bool goes_on = rest(); goes_on; goes_on = life_ == Life::kLasting && rest()) serve_pause();
}

bool Tracer::rest() {
  // A thread that was too slow to stop for the last pause is still ours.
  int status = 0;
  for (long id = 0;
       order_.load() == kFinish && (id = sys::raw(SYS_wait4, -1, sys::word(&status), __WALL | WNOHANG)) >= 0;)
    id != 0 ? void(sys::raw(SYS_ptrace, PTRACE_DETACH, id, 0, status >> 16 == 0 ? WSTOPSIG(status) : 0))
            : sleep_for(1ms);
  uint32_t finished = kFinish;
  order_.compare_exchange_strong(finished, kRest);
  while (order_.load() == kRest) wait_while_equal(order_, kRest);
  return order_.load() != kEnd;
}

void Tracer::serve_pause() {
  while (order_.load() != kRelease) {
    wait_while_equal(order_, kNone, 10ms);
    if (order_.load() == kNone) join_group_stop();
    // The owner has the host's credentials. Ending at once frees it, whatever signal it has met meanwhile.
    if (order_.load() == kTry) {
      error_ = sys::call(SYS_ptrace, PTRACE_SEIZE, owner_id_, 0, 0).error();
      order_ = kNone;
      return wake(order_);
    }
    if (order_.load() != kStop) continue;
    error_ = stop_in_turn();
    order_ = kNone;
    wake(order_);
  }
  release_all();
  const bool has_more = std::ranges::any_of(remainders_, &Remainder::thread);
  order_ = has_more || life_ == Life::kLasting ? kFinish : kEnd;
  wake(order_);
  finish_transfers();
}

/// SIGSTOP stops our owner too, so no order comes, and the parent hears nothing until every thread has joined the stop.
/// A thread joins as it is resumed. The interrupt stops it again before it leaves the kernel, whatever happens
/// meanwhile.
void Tracer::join_group_stop() {
  bool is_owner_stopped = false;
  proc::for_each_line(Text<64>("/proc/", host_id_, "/task/", owner_id_, "/status").c_str(),
                      [&](std::string_view line) { is_owner_stopped |= line.starts_with("State:\tT"); });
  if (!is_owner_stopped) return;
  collect_stops();
  for (const Entry& entry : roll_.entries()) {
    if (!entry.is_seized || !entry.stopped || sys::raw(SYS_ptrace, PTRACE_INTERRUPT, entry.id) != 0) continue;
    if (sys::raw(SYS_ptrace, PTRACE_CONT, entry.id) == 0) sys::raw(SYS_wait4, entry.id, 0, __WALL);
  }
}

int Tracer::stop_in_turn() {
  for (const Turn turn : {kFragileWait, kResumingWait, kRunning, kLeader}) {
    if (const int error = seize_listed(turn)) return error;
    for (; (turn == kResumingWait || turn == kLeader) && !collect_stops(); sleep_for(kPollingGap)) {
      if (now() >= deadline_) return ETIMEDOUT;
    }
  }
  return 0;
}

int Tracer::seize_listed(uint8_t turn) {
  for (Entry& entry : roll_.entries()) {
    if (entry.is_accounted_for() || entry.is_seized || turn_of(entry, host_id_) > turn) continue;
    // On a busy machine the roll can be milliseconds old, so each thread is looked at once more, at the last moment.
    RollCall::look_at(host_id_, entry);
    if (entry.activity > most_) return ETIMEDOUT;
    const int error = sys::call(SYS_ptrace, PTRACE_SEIZE, entry.id, 0, PTRACE_O_TRACESYSGOOD).error();
    if (error != 0 && error != ESRCH) return error;
    entry.exempt = error == ESRCH;
    entry.is_seized = error == 0;
    if (entry.is_seized) sys::raw(SYS_ptrace, PTRACE_INTERRUPT, entry.id);
  }
  return 0;
}

bool Tracer::collect_stops() {
  const std::span<Entry> entries = roll_.entries();
  for (Entry& entry : entries) {
    int status = 0;
    if (entry.is_seized && !entry.is_accounted_for() &&
        sys::raw(SYS_wait4, entry.id, sys::word(&status), __WALL | WNOHANG) > 0)
      note_stop(entry, status);
  }
  return std::ranges::all_of(entries, [](const Entry& entry) { return !entry.is_seized || entry.is_accounted_for(); });
}

void Tracer::note_stop(Entry& entry, int status) {
  const std::optional<Tracee> thread = WIFSTOPPED(status) ? Tracee::read(host_id_, entry.id) : std::nullopt;
  if (!thread) {
    entry.is_seized = false;
    entry.exempt = true;
    return;
  }
  if (status >> 16 == 0) {
    // It was about to take a signal. It does so now, while nothing is being swapped, and stops before the handler runs.
    if (sys::raw(SYS_ptrace, PTRACE_INTERRUPT, entry.id) == 0)
      sys::raw(SYS_ptrace, PTRACE_CONT, entry.id, 0, WSTOPSIG(status));
    return;
  }
  entry.stack_pointer = thread->stack_pointer() - cpu::kRedZone;
  entry.thread_pointer = thread->thread_pointer();
  entry.stopped = true;
  if (saves_registers_) thread->save_registers(registers_);
}

void Tracer::release_all() {
  // A thread that has yet to stop has been interrupted all the same, so it is worth waiting for. Ending frees the rest.
  for (const Time until = now() + 1s;; sleep_for(kPollingGap)) {
    const bool is_complete = collect_stops();
    for (const Turn turn : {kLeader, kRunning, kResumingWait, kFragileWait}) {
      for (Entry& entry : roll_.entries()) {
        if (entry.stopped && turn_of(entry, host_id_) == turn && std::exchange(entry.is_seized, false)) let_go(entry);
      }
    }
    if (is_complete || now() >= until) return;
  }
}

void Tracer::let_go(Entry& entry) {
  const std::optional<Tracee> thread = Tracee::read(host_id_, entry.id);
  if (const std::optional<BlockedCall> call = thread ? thread->interrupted_call(entry) : std::nullopt; thread && call) {
    auto* remainder = std::ranges::find(remainders_, 0, &Remainder::thread);
    if (remainder != remainders_.end()) {
      if (remainder->begin(host_id_, *thread, *call)) return;
      *remainder = {};
    }
    timeouts::resume_wait(entry, *thread, *call);
  }
  // That fails only if the thread has been killed, and then its tracer must reap it.
  if (sys::raw(SYS_ptrace, PTRACE_DETACH, entry.id) != 0) sys::raw(SYS_wait4, entry.id, 0, __WALL | WNOHANG);
}

bool Tracer::pass_to_remainder(long id, int status) {
  auto* remainder = std::ranges::find(remainders_, id, &Remainder::thread);
  if (remainder == remainders_.end()) return false;
  if (!remainder->go_on(status, order_.load() == kEnd)) {
    *remainder = {};
    count(Counter::kResumedTransfers);
  }
  return true;
}

void Tracer::finish_transfers() {
  for (Duration gap = kPollingGap; std::ranges::any_of(remainders_, &Remainder::thread);) {
    int status = 0;
    const long id = sys::raw(SYS_wait4, -1, sys::word(&status), __WALL | WNOHANG);
    if (id < 0) return;
    // Any other thread was too slow to stop for the pause itself.
    if (id > 0 && !pass_to_remainder(id, status))
      sys::raw(SYS_ptrace, PTRACE_DETACH, id, 0, status >> 16 == 0 ? WSTOPSIG(status) : 0);
    gap = id > 0 ? kPollingGap : std::min<Duration>(2 * gap, 2ms);
    if (id > 0) continue;
    for (const Remainder& remainder : remainders_) {
      if (remainder.thread() != 0 && order_.load() == kEnd) sys::raw(SYS_ptrace, PTRACE_INTERRUPT, remainder.thread());
    }
    sleep_for(gap);
  }
}

}  // namespace stanch
