// Every way to copy the process that libc offers. Only fork() and its callers run handlers.
#include "runtime/host/fork.h"

#include <cstdarg>

#include "policies/heap/sharing.h"
#include "policies/keeper/keeper_thread.h"
#include "runtime/host/precautions.h"
#include "runtime/loader/export.h"
#include "runtime/loader/next.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "uffd/gate.h"

namespace stanch {
namespace {

void step_aside(const char* reason) {
  const Inside inside;
  if (!inside || !process::may_stop_keeper()) return;
  keeper_thread::suspend(reason);
  mode_hooks.notify(ModeHooks::Event::kThreadsStopping);
}

}  // namespace

namespace {

/// A fork handler cannot make the fork fail, so the spans are made private before libc's function is called.
template <class Fork>
int fork_if_copyable(Fork fork) {
  if (!process::is_routing() || !process::owns_memory()) return fork();
  // A child in a new namespace can have its parent's id, so the count of forks tells the two apart.
  const unsigned generation = process::generation();
  gate::close();
  const int result = sharing::make_all_private() ? fork() : (errno = ENOMEM, -1);
  if (process::generation() == generation) gate::open();
  return result;
}

}  // namespace

void register_fork_handlers() {
  static constinit std::atomic<bool> registered{false};
  if (registered.exchange(true)) return;
  next().__register_atfork([] { process::before_fork(); }, process::after_fork_in_parent, process::after_fork_in_child,
                           nullptr);
}

void before_clone(unsigned long flags) {
  // No pause would reach that process, and it could outlive the monitor.
  if ((flags & (CLONE_VM | CLONE_THREAD | CLONE_VFORK)) == CLONE_VM)
    step_aside("another process shares this one's memory");
}

/// For wrappers.S, which cannot get control back in the child.
extern "C" void stanch_before_bare_clone(unsigned long flags) {
  (flags & CLONE_VM) != 0 ? before_clone(flags) : step_aside("the program forks onto a new stack through syscall()");
}

/// Handlers that are registered first prepare last. Ours must: another's may wait for a thread that is allocating.
STANCH_EXPORT int __register_atfork(void (*prepare)(), void (*parent)(), void (*child)(), void* library) {
  register_fork_handlers();
  return next().__register_atfork(prepare, parent, child, library);
}

STANCH_EXPORT pid_t fork() noexcept { return fork_if_copyable(next().fork); }
STANCH_EXPORT pid_t __fork() noexcept { return fork_if_copyable(next().fork); }

STANCH_EXPORT int forkpty(int* master, char* name, const termios* mode, const winsize* size) noexcept {
  return fork_if_copyable([&] { return next().forkpty(master, name, mode, size); });
}

STANCH_EXPORT int daemon(int keeps_directory, int keeps_files) noexcept {
  // The parent ends where no wrapper sees it, so its keeper first writes what the child will depend on.
  const StandDown stand_down(keeper_thread::keeper_id() != 0 ? StandDown::Cause::kOther : StandDown::Cause::kNone);
  return fork_if_copyable([&] { return next().daemon(keeps_directory, keeps_files); });
}

STANCH_EXPORT pid_t _Fork() noexcept {
  const pid_t child = process::before_fork() ? next()._Fork() : (errno = ENOMEM, -1);
  child == 0 ? process::after_fork_in_child() : process::after_fork_in_parent();
  return child;
}

STANCH_EXPORT int clone(int (*function)(void*), void* stack, int flags, void* argument, ...) noexcept {
  va_list list;
  va_start(list, argument);
  void* parent_id = va_arg(list, void*);
  void* thread_pointer = va_arg(list, void*);
  void* child_id = va_arg(list, void*);
  va_end(list);

  before_clone(static_cast<unsigned>(flags));
  if ((flags & CLONE_VM) != 0 || function == nullptr) {
    return next().clone(function, stack, flags, argument, parent_id, thread_pointer, child_id);
  }
  struct Start {
    int (*function)(void*);
    void* argument;
  } start{function, argument};
  const auto in_child = [](void* copy) {
    const Start start = *static_cast<Start*>(copy);
    process::after_fork_in_child();
    const int status = start.function(start.argument);
    // libc now ends this thread alone, and ours would keep the process alive.
    step_aside(nullptr);
    return status;
  };
  if (!process::before_fork((flags & CLONE_VFORK) != 0)) return process::after_fork_in_parent(), errno = ENOMEM, -1;
  // A child with another thread pointer cannot use our thread-local state. It finds out about its birth later.
  const int child = (flags & CLONE_SETTLS) != 0
                        ? next().clone(function, stack, flags, argument, parent_id, thread_pointer, child_id)
                        : next().clone(in_child, stack, flags, &start, parent_id, thread_pointer, child_id);
  process::after_fork_in_parent();
  return child;
}

}  // namespace stanch
