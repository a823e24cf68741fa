#include "runtime/process/process.h"

#include <sys/auxv.h>

#include <cstring>

#include "base/child_reset.h"
#include "base/fork_times.h"
#include "base/kernel/clone.h"
#include "base/libc.h"
#include "base/log.h"
#include "base/pressure.h"
#include "base/process_growth.h"
#include "base/signals.h"
#include "policies/heap/sharing.h"
#include "policies/keeper/keeper_thread.h"
#include "policies/tracked/packed_heap.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/sites/site_table.h"
#include "uffd/parking/monitor.h"

constinit thread_local uint64_t stanch_countdown = 0;

namespace stanch {
namespace {

/// Whether the locks can be trusted. Null before start-up. It points into a page that a fork wipes, so a child that no
/// hook told of its birth finds out here.
constinit std::atomic<std::atomic<bool>*> sound{nullptr};
constinit std::atomic<bool> sound_without_wiping{true};
constinit std::atomic<bool> frozen{false};
constinit std::atomic<bool> routing{false};
constinit std::atomic<int> process_id{0};
constinit Time start_time{};
constinit unsigned forks_since_exec = 0;
constinit std::atomic<bool> has_forked_file_pages{false};
constinit Mutex recovery_mutex;

constinit thread_local unsigned fork_depth = 0;
constinit thread_local std::optional<SignalSet> mask_before_fork;

constinit log::Once say_frozen;

std::array<Mutex*, 6> all_locks() {
  return {&keeper_thread::mutex(), &site_table->mutex(), &tracked_mutex,
          &stacks_mutex,           &heap->mutex(),       &arena::mutex()};
}

/// A handler that forked in the middle of a fork hook would find it half done.
std::optional<BlockedSignals> block_signals() {
  return routing ? std::optional<BlockedSignals>(std::in_place) : std::optional<BlockedSignals>();
}

void release_fork_locks() {
  if (!std::exchange(this_thread.forking, false)) return;
  for (Mutex* lock : all_locks()) lock->unlock_after_fork();
}

void become_child() {
  release_fork_locks();
  process_id = sys::process_id();
  fork_times::as_child = start_time = now();
  ++forks_since_exec;
  has_forked_file_pages = false;
  next_child_is_init = false;
  ChildReset::run_all(ChildReset::Stage::kAlways);
  if (frozen || std::ranges::any_of(all_locks(), &Mutex::is_locked)) {
    frozen = true;
    return;
  }
  ChildReset::run_all(ChildReset::Stage::kWithLocks);
  *sound = true;
}

void after_fork(void (*finish)()) {
  {
    const auto uninterrupted = block_signals();
    if (--fork_depth != 0) return;
    if (sound != nullptr) finish();
  }
  if (const std::optional<SignalSet> mask = std::exchange(mask_before_fork, std::nullopt)) set_signal_mask(*mask);
}

[[gnu::noinline]] bool recover() {
  if (sound == nullptr || !recovery_mutex.try_lock()) return false;
  if (!*sound && !frozen) become_child();
  recovery_mutex.unlock();
  if (frozen) say_frozen("this process was forked in the middle of an allocation, so it is left to jemalloc");
  return !frozen;
}

}  // namespace

Inside::Inside() : entered_(!this_thread.inside && ((sound != nullptr && *sound) || recover())) {
  if (entered_) this_thread.inside = true;
}

namespace process {

void prepare() {
  // These bytes are also the stack protector's secret, so the heap's address keeps too few bits to give them away.
  std::array<uint64_t, 2> random{};
  std::memcpy(random.data(), pointer_at(getauxval(AT_RANDOM)), sizeof random);
  heap.construct(scramble(random[0] + scramble(random[1])) >> 32);
  site_table.construct();
  start_time = now();
  process_id = sys::process_id();
}

void begin_routing() {
  std::byte* page = arena::map(kPageSize);
  const bool wiped_by_fork = page != nullptr && sys::advise({page, kPageSize}, MADV_WIPEONFORK);
  sound = wiped_by_fork ? new (page) std::atomic<bool>(true) : &sound_without_wiping;
  routing = true;
  stanch_countdown = 0;
}

Time started() { return start_time; }

void take_readings() {
  const uint64_t heap_bytes = sampled_bytes + counter(Counter::kSpanBytes) + counter(Counter::kCyclicBytes) +
                              site_table->bytes_mapped_by_kernel();
  const uint64_t born_in_file = counter(Counter::kBornColdBytes) + counter(Counter::kOverflowBytes);
  pressure::note_heap_size(static_cast<int64_t>(heap_bytes - born_in_file), keeper_thread::keeper_id() != 0);
  if (pressure::wants_reading()) heap->ring();
  process_growth::refresh_from_host();
}

bool is_routing() { return routing.load(std::memory_order_acquire); }
void stop_routing() { routing = false; }

bool owns_memory() { return process_id == sys::process_id(); }

bool was_forked() { return forks_since_exec != 0; }
unsigned generation() { return forks_since_exec; }
bool may_owe_children_writes() { return has_forked_file_pages && keeper_thread::keeper_id() != 0; }

// The keeper cannot take the first lock, whose holder may be waiting for it to stop.
AllRecordsLocked::AllRecordsLocked() {
  for (Mutex* lock : all_locks()) {
    if (lock != &keeper_thread::mutex()) lock->lock_for_fork();
  }
}

AllRecordsLocked::~AllRecordsLocked() {
  for (Mutex* lock : all_locks()) {
    if (lock != &keeper_thread::mutex()) lock->unlock_after_fork();
  }
}

bool may_stop_keeper() { return routing && fork_depth == 0 && owns_memory(); }

bool before_fork(bool waits_for_child) UNCHECKED_LOCKING {
  // A collector that stopped this thread with the heap locked could not unmap what we have given it.
  if (fork_depth == 0 && !waits_for_child && counter(Counter::kMappedBytes) != 0 && !libc::is_single_threaded())
    mask_before_fork = set_signal_mask(kEverySignal);
  const auto uninterrupted = block_signals();
  if (fork_depth++ != 0 || sound == nullptr) return true;
  if (!*sound) recover();
  // A child would see zeros where pages are parked and nothing where they are shared, and libc touches the heap there
  // before any handler runs. This comes before the locks, since the keeper may have to stand in for the monitor.
  gate::close();
  Monitor::restore_everything();
  // A signal handler that forks may have interrupted a holder of these locks. Its child will be left to jemalloc.
  this_thread.forking = !this_thread.inside && !frozen && !waits_for_child;
  if (this_thread.forking) {
    for (Mutex* lock : all_locks()) lock->lock_for_fork();
    // This thread passes through them, so the host's fork handlers may allocate.
    if constexpr (kChecksInvariants) lock_order::held() = 0;
  }
  const bool is_private = sharing::make_all_private();
  mode_hooks.notify(ModeHooks::Event::kCopyingMemory);
  if (counter(Counter::kMadePrivateBytes) != 0) has_forked_file_pages = true;
  return is_private;
}

void after_fork_in_parent() {
  after_fork([] {
    fork_times::as_parent = now();
    if (keeper_thread::keeper_id() != 0) this_thread.forked_at = now();
    gate::open();
    release_fork_locks();
    if (has_forked_file_pages && pressure::is_tight()) heap->ring();
  });
}

void after_fork_in_child() {
  after_fork([] {
    *sound = false;
    become_child();
  });
}

}  // namespace process
}  // namespace stanch
