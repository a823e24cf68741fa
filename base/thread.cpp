#include "base/thread.h"

#include <sched.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include <algorithm>

#include "base/arena.h"
#include "base/kernel/clone.h"
#include "base/signals.h"
#include "base/thread_block.h"

namespace stanch {
namespace {

constexpr size_t kStackSize = 512 * kKiB;

void close_all_descriptors() {
  if (sys::call(SYS_close_range, 0, ~0U, 0)) return;
  rlimit limit{1024, 1024};
  sys::call(SYS_prlimit64, 0, RLIMIT_NOFILE, nullptr, &limit);
  for (rlim_t fd = 0; fd < std::clamp<rlim_t>(limit.rlim_cur, 1024, 1 << 20); ++fd) sys::raw(SYS_close, sys::word(fd));
}

}  // namespace

int Thread::start(const char* name, Descriptors descriptors, void (*body)(void*), void* argument) {
  stack_ = {arena::map(kStackSize), kStackSize};
  if (stack_.begin == nullptr) return ENOMEM;
  sys::call(SYS_mprotect, stack_.begin, kPageSize, PROT_NONE);
  auto* control = new (stack_.end() - kKiB) ThreadBlock;

  name_ = name;
  body_ = body;
  argument_ = argument;
  descriptors_ = descriptors;
  running_ = 1;
  ready_ = 0;
  const long flags = CLONE_VM | CLONE_FS | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM | CLONE_SETTLS |
                     CLONE_CHILD_CLEARTID | (descriptors == Descriptors::kShared ? CLONE_FILES : 0);
  const BlockedSignals inherited_by_the_thread;
  const sys::Result result = clone_running(flags, control, run, this, &running_, control);
  if (!result) {
    forget();
    return result.error();
  }
  id_ = static_cast<int>(result.value);
  // Until the thread has dropped its copies of the host's descriptors, closing one would not close the file.
  while (ready_.load(std::memory_order_acquire) == 0) wait_while_equal(ready_, 0);
  return 0;
}

void Thread::run(void* thread) {
  auto* self = static_cast<Thread*>(thread);
  if (self->descriptors_ == Descriptors::kOwn) close_all_descriptors();
  sys::call(SYS_prctl, PR_SET_NAME, self->name_);
  self->ready_.store(1, std::memory_order_release);
  wake(self->ready_);
  self->body_(self->argument_);
}

void Thread::join() {
  if (!started()) return;
  // The kernel's wake-up at exit is not a private one.
  while (!finished()) sys::raw(SYS_futex, sys::word(&running_), FUTEX_WAIT, 1);
  // A traced thread lingers until its tracer reaps it, so this wait is bounded.
  for (int tries = 0; tries < 1000 && sys::call(SYS_tgkill, sys::process_id(), id_, 0); ++tries) sleep_for(20us);
  forget();
}

void Thread::forget() {
  if (stack_.begin != nullptr) sys::unmap(stack_);
  stack_ = {};
  id_ = 0;
  running_ = 0;
}

Duration Thread::cpu_time() const {
  constexpr unsigned kThreadSchedulerClock = 6;  // The kernel's encoding of another thread's CPU clock.
  return started() ? read_clock(static_cast<clockid_t>(~static_cast<unsigned>(id_) << 3 | kThreadSchedulerClock)) : 0ns;
}

}  // namespace stanch
