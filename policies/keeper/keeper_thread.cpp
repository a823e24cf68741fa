#include "policies/keeper/keeper_thread.h"

#include "base/child_reset.h"
#include "base/counters.h"
#include "base/errand.h"
#include "base/kernel/clone.h"
#include "base/kernel/seccomp.h"
#include "base/log.h"
#include "base/pressure.h"
#include "base/process_growth.h"
#include "policies/heap/heap.h"
#include "policies/keeper/keeper.h"
#include "uffd/pause/pause.h"

namespace stanch::keeper_thread {
namespace {

/// Less than this is not worth a thread.
constexpr size_t kWorthWatching = kMiB;

/// A host that keeps changing its credentials must not pay for a new thread each time.
constexpr Duration kRestartGap = 100ms;
constexpr int kQuickRestarts = 16;

constinit Mutex lifecycle_mutex{LockRank::kKeeper};
constinit Thread thread GUARDED_BY(lifecycle_mutex);
constinit unsigned suspensions GUARDED_BY(lifecycle_mutex) = 0;
constinit const char* reason_suspended GUARDED_BY(lifecycle_mutex) = nullptr;
constinit int quick_restarts GUARDED_BY(lifecycle_mutex) = 0;
constinit Time not_before GUARDED_BY(lifecycle_mutex){};
constinit std::atomic<bool> running{false};
constinit std::atomic<bool> stopping{false};
constinit std::atomic<bool> owed{false};  ///< A keeper was stopped, and its spans still want one.
constinit std::atomic<bool> required{false};
constinit std::atomic<bool> kept_ahead_of_need{false};
constinit std::atomic<int> id_of_keeper{0};
constinit std::atomic<bool> process_ending{false};
constinit std::atomic<Keeper*> current{nullptr};

constinit Mutex errand_mutex;
constinit Errand errand(true);

constinit log::Once say_cannot_start;
constinit log::Once say_suspended;

/// A keeper must be running before the allowance is used up. A threaded host also needs one to read the limit.
bool is_near_limit() {
  return options.is_production() && (pressure::overflows(pressure::reserve()) || pressure::wants_reading());
}

void keep(void* /*unused*/) {
  auto next = Keeper::Next::kGoOn;
  id_of_keeper = sys::thread_id();
  {
    Keeper keeper;
    current = &keeper;
    setup.accompany(keeper, Moment::kStart);
    while (!stopping && next == Keeper::Next::kGoOn) {
      errand.run();
      next = keeper.step();
      setup.accompany(keeper, Moment::kTick);
    }
    setup.accompany(keeper, Moment::kStop);
    current = nullptr;
  }
  // A keeper that was only started ahead of need is not replaced, so that nothing is logged if a thread cannot start.
  owed = next != Keeper::Next::kFinish && (!kept_ahead_of_need || required || counter(Counter::kPromotions) != 0);
  running = false;
}

void start() REQUIRES(lifecycle_mutex) {
  if (reason_suspended != nullptr) say_suspended(reason_suspended, ", so stale pages stay in RAM");
  if (running || suspensions != 0 || now() < not_before) return;
  if (is_under_valgrind()) {
    say_cannot_start("Valgrind cannot run the keeper's thread, so stale pages stay in RAM");
    not_before = Time::max();
    return;
  }
  if (const auto missing = (seccomp::probe(), seccomp::missing_essential())) {
    say_cannot_start("a seccomp filter may kill the process for calling ", *missing, ", so stale pages stay in RAM");
    not_before = Time::max();
    return;
  }
  thread.join();
  stopping = false;
  running = true;
  heap->set_supply(Supply::kOverflow);  // Overflow waits until the keeper has found out what it can do.
  if (const int error = thread.start("stanch-keeper", Thread::Kind::kOwnDescriptors, keep, nullptr)) {
    say_cannot_start("cannot start a thread (", Errno{error}, "), so stale pages stay in RAM until one can be started");
    heap->set_supply(Supply::kNever);
    running = false;
    not_before = now() + kRestartGap;
    return;
  }
  owed = false;
  if (++quick_restarts >= kQuickRestarts) not_before = now() + kRestartGap;
}

}  // namespace

void attend() {
  if (running.load(std::memory_order_relaxed)) return;
  if (!owed && !required && !process_growth::is_suspect() && heap->unattended_bytes() < kWorthWatching &&
      !is_near_limit())
    return;
  // The forking thread passes through the locks that it holds, but the gate shows that it must not start a thread.
  if (gate::is_closed() || !lifecycle_mutex.try_lock()) return;
  if (now() >= not_before && setup.prepare()) start();
  lifecycle_mutex.unlock();
}

void await_room() {
  if (host_waits_until.load(std::memory_order_relaxed) == Time{} || gate::is_closed()) return;
  count(Counter::kWaitsForRoom);
  for (; now() < host_waits_until.load(std::memory_order_relaxed); sleep_for(1ms)) Pause::offer();
}

void prepare_for(size_t size) {
  if (!pressure::endangers(size) || !setup.may_park_or_share) return;
  required = true;
  attend();
}

void require_keeper() { required = true; }
void want_keeper() {
  if (!kept_ahead_of_need.exchange(true)) owed = true;
}

bool is_accompanied() { return required; }

void start_ahead_of_need() {
  if (gate::is_closed()) return;
  const Lock lock(lifecycle_mutex);
  kept_ahead_of_need = true;
  if (!setup.prepare() || reason_suspended != nullptr) return;
  start();
  // It starts the monitor first.
  for (const Time deadline = now() + 1s; running && current == nullptr && now() < deadline;) sleep_for(100us);
}

bool run_on_keeper(void (*work)(Keeper&, void*), void* argument) {
  // A collector may hold other threads still, and with them a lock that the keeper is waiting for.
  constexpr Duration kPatience = 2s;
  for (const Time deadline = now() + kPatience; !errand_mutex.try_lock(); sleep_for(100us)) {
    if (now() >= deadline) return false;
  }
  auto body = [&] { work(*current, argument); };
  const auto wake_keeper = [] {
    if (!running) owed = true, attend();
    heap->ring();
    return running.load();
  };
  const BlockedSignals no_handler_may_jump_away;
  const bool is_taken = errand.offer(body, kPatience, wake_keeper);
  while (is_taken && !errand.await(100us)) Pause::offer();
  errand_mutex.unlock();
  return is_taken;
}

int keeper_id() { return running ? id_of_keeper.load() : 0; }

bool is_keeper_required() { return required || kept_ahead_of_need || process_growth::is_suspect() || is_near_limit(); }

void suspend(const char* lasting_reason) {
  const Lock lock(lifecycle_mutex);
  ++suspensions;
  if (lasting_reason != nullptr) reason_suspended = lasting_reason;
  if (!thread.started()) return;
  stopping = true;
  heap->ring();
  thread.join();
}

void resume() {
  const Lock lock(lifecycle_mutex);
  // A child that was forked meanwhile has no suspensions.
  if (suspensions != 0 && --suspensions == 0) reason_suspended = nullptr;
  if (owed) start();
}

void note_process_ending() { process_ending = true; }
bool is_process_ending() { return process_ending; }

Mutex& mutex() { return lifecycle_mutex; }

namespace {

void reset_keeper_in_child() UNCHECKED_LOCKING {
  if (thread.started()) {
    if (Keeper* keeper = current.exchange(nullptr)) keeper->forget_threads();
    thread.forget();
  }
  heap->detach_keeper();
  new (&errand_mutex) Mutex;
  new (&errand) Errand(true);
  host_waits_until = Time{};
  running = false;
  owed = false;
  kept_ahead_of_need = false;
  suspensions = 0;
  reason_suspended = nullptr;
  quick_restarts = 0;
  if (not_before != Time::max()) not_before = {};
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetKeeper{reset_keeper_in_child, ChildReset::Stage::kWithLocks};

}  // namespace

}  // namespace stanch::keeper_thread
