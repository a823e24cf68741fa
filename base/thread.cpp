#include "base/thread.h"

#include <sched.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include <algorithm>
#include <optional>

#include "base/arena.h"
#include "base/kernel/clone.h"
#include "base/signals.h"
#include "base/thread_block.h"

namespace stanch {
namespace {

constexpr size_t kStackSize = 512 * kKiB;
/// A debugger reads the whole of libc's record of a thread from the thread pointer on, and gives up if it cannot.
constexpr size_t kRoomForControlBlock = 8 * kKiB;

constinit cpu_set_t first_cpus{};

/// The starting thread may be real-time, pinned or idle. Whatever cannot be undone without privilege stays.
void shed_inherited_scheduling() {
  const sched_param ordinary{};
  sys::call(SYS_sched_setscheduler, 0, SCHED_OTHER, &ordinary);
  sys::call(SYS_setpriority, PRIO_PROCESS, 0, 0);
  sys::call(SYS_sched_setaffinity, 0, sizeof first_cpus, &first_cpus);
  constexpr int kOfOneThread = 1;
  sys::call(SYS_ioprio_set, kOfOneThread, 0, 0);
  sys::call(SYS_prctl, PR_SET_TIMERSLACK, 50'000);
}

}  // namespace

void Thread::note_cpus() { sys::call(SYS_sched_getaffinity, 0, sizeof first_cpus, &first_cpus); }

int Thread::start(const char* name, Kind kind, void (*body)(void*), void* argument) {
  if (kind == Kind::kApart && std::ranges::any_of(std::array{SYS_wait4, SYS_prctl, SYS_tgkill}, sys::is_forbidden))
    return EPERM;
  stack_ = {arena::map(kStackSize), kStackSize};
  if (stack_.begin == nullptr) return ENOMEM;
  sys::call(SYS_mprotect, stack_.begin, kPageSize, PROT_NONE);
  auto* control = new (stack_.end() - kRoomForControlBlock) ThreadBlock;

  name_ = name;
  body_ = body;
  argument_ = argument;
  kind_ = kind;
  starter_ = kind == Kind::kApart ? ThreadBlock::current()->thread : nullptr;
  control->thread = this;
  running_ = 1;
  ready_ = 0;
  error_ = ECHILD;
  starts_with_hosts_table_ = kind == Kind::kOwnDescriptors && DescriptorTable::starts_shared();

  // With no signal at its exit, a process of ours is not one that the host's wait calls can see.
  const long flags = CLONE_VM | CLONE_FS | CLONE_SETTLS | CLONE_CHILD_CLEARTID |
                     (starts_with_hosts_table_ ? CLONE_FILES : 0) |
                     (kind == Kind::kApart ? CLONE_FILES | CLONE_UNTRACED : CLONE_SIGHAND | CLONE_THREAD);
  const BlockedSignals inherited_by_the_thread;
  const auto copying =
      kind == Kind::kOwnDescriptors ? std::optional<DescriptorTable::Copying>(std::in_place) : std::nullopt;
  const sys::Result result = clone_running(flags, control, run, this, &running_, control);
  if (!result) {
    forget();
    return result.error();
  }
  id_ = static_cast<int>(result.value);

  // Closing its copy of a descriptor can wait for a file server, which may be hung or may be this very thread.
  const Time deadline = kind == Kind::kOwnDescriptors ? now() + 2s : Time::max();
  while (ready_.load(std::memory_order_acquire) == 0 && !finished() && now() < deadline)
    wait_while_equal(ready_, 0, 10ms);
  if (ready_.load(std::memory_order_acquire) != 0 || !finished()) return 0;
  join();
  return error_;
}

void Thread::run(void* thread) {
  auto* self = static_cast<Thread*>(thread);
  if (self->kind_ == Kind::kOwnDescriptors) {
    self->error_ = self->descriptors_.separate(self->starts_with_hosts_table_);
    if (self->error_ != 0) return self->descriptors_.hand_over();
    ThreadBlock::current()->call = [](long number, const sys::Arguments& arguments) {
      return own_descriptors().call(number, arguments);
    };
    shed_inherited_scheduling();
  } else {
    // Whoever adopts it must see no crash, so it leaves by itself. This signal reaches even a process that is stopped.
    SignalAction::calling([](int, siginfo_t*, void*) {
      if (ThreadBlock::current()->thread->starter_->finished()) sys::raw(SYS_exit, 0);
    }).install(SIGCONT);
    set_signal_mask(~signal_bit(SIGCONT));
    if (!sys::call(SYS_prctl, PR_SET_PDEATHSIG, SIGCONT) || self->starter_->finished()) return;
  }
  sys::call(SYS_prctl, PR_SET_NAME, self->name_);
  self->ready_.store(1, std::memory_order_release);
  wake(self->ready_);
  self->body_(self->argument_);
  self->descriptors_.hand_over();
}

void Thread::join() {
  if (!started()) return;
  // The kernel's wake-up at exit is not a private one.
  while (!finished()) sys::raw(SYS_futex, sys::word(&running_), FUTEX_WAIT, 1);
  if (kind_ == Kind::kApart) sys::raw(SYS_wait4, id_, 0, __WCLONE);
  // A traced thread lingers until its tracer reaps it, so this wait is bounded.
  for (int tries = 0; tries < 1000 && sys::call(SYS_tgkill, sys::process_id(), id_, 0); ++tries) sleep_for(20us);
  forget();
}

void Thread::signal(int number) const { sys::call(SYS_tgkill, id_, id_, number); }

void Thread::forget() {
  if (stack_.begin != nullptr) sys::unmap(stack_);
  stack_ = {};
  id_ = 0;
  running_ = 0;
}

}  // namespace stanch
