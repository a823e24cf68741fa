#include "runtime/faults/actions.h"

#include "runtime/crash.h"
#include "runtime/host/next.h"
#include "runtime/process.h"

namespace stanch::faults {
namespace {

struct Owned {
  FirstLook look = nullptr;
  struct sigaction host {};
};

constinit std::array<Owned, SIGSYS + 1> owned{};
constinit SignalSet owned_set = 0;
constinit Mutex actions_mutex;  ///< Held with signals blocked.
constinit thread_local SignalSet believed_blocked = 0;

bool has_handler(const struct sigaction& action) {
  return action.sa_handler != SIG_DFL && action.sa_handler != SIG_IGN;
}

SignalSet& first_word(sigset_t& mask) { return mask.__val[0]; }

void on_signal(int signal, siginfo_t* info, void* context);

int install(int signal, const struct sigaction& host) {
  struct sigaction ours = host;
  if (!has_handler(host)) {
    ours.sa_flags = SA_ONSTACK | SA_RESTART;
    std::memset(&ours.sa_mask, 0xff, sizeof ours.sa_mask);
  }
  ours.sa_flags = static_cast<int>((ours.sa_flags | SA_SIGINFO) & ~SA_RESETHAND);
  ours.sa_sigaction = on_signal;
  return next().sigaction(signal, &ours, nullptr);
}

/// Returns the host's handler if that is to run.
[[gnu::noinline]] SignalHandler decide(int signal, siginfo_t* info, void* context) {
  Owned& entry = owned[signal];
  const SignalHandler handler = __atomic_load_n(&entry.host.sa_sigaction, __ATOMIC_RELAXED);
  const bool host_has_handler = SignalAction{handler}.has_handler();
  // A handler that replaced ours behind our back may pass the signal on with nothing but its number.
  const bool is_whole = info != nullptr && context != nullptr;
  if (is_whole && entry.look(signal, *info, *static_cast<ucontext_t*>(context), host_has_handler)) return nullptr;
  if (host_has_handler) {
    if ((entry.host.sa_flags & SA_RESETHAND) != 0) __atomic_store_n(&entry.host.sa_handler, SIG_DFL, __ATOMIC_RELAXED);
    return handler;
  }
  const bool is_ignored = handler != nullptr && is_whole && info->si_code <= 0;
  if (!is_ignored) crash::take_default_action(signal, info, context);
  return nullptr;
}

void on_signal(int signal, siginfo_t* info, void* context) {
  if (const SignalHandler handler = decide(signal, info, context)) handler(signal, info, context);
}

}  // namespace

void take_over(int signal, FirstLook look) {
  Owned& entry = owned[signal];
  if (entry.look == nullptr && next().sigaction(signal, nullptr, &entry.host) != 0) return;
  entry.look = look;
  if (install(signal, entry.host) != 0) return;
  owned_set |= signal_bit(signal);
  SignalSet before = 0;
  sys::raw(SYS_rt_sigprocmask, SIG_UNBLOCK, sys::word(&owned_set), sys::word(&before), sizeof before);
  believed_blocked |= before & owned_set;
}

bool owns(int signal) { return signal > 0 && signal <= SIGSYS && (owned_set & signal_bit(signal)) != 0; }

bool is_in_place(int signal) { return SignalAction::of(signal).handler == on_signal; }

int change_action(int signal, const struct sigaction* action, struct sigaction* previous) {
  const std::optional<struct sigaction> wanted = action != nullptr ? std::optional(*action) : std::nullopt;
  struct sigaction before {};
  int result = 0;
  {
    const BlockedSignals uninterrupted;
    const Lock lock(actions_mutex);
    result = next().sigaction(signal, nullptr, &before);
    if (before.sa_sigaction == on_signal) before = owned[signal].host;
    // The child of a vfork has its own actions and its parent's memory. And a host that got hold of our handler
    // through the system call may be putting it back.
    if (wanted && !process::owns_memory()) {
      result = next().sigaction(signal, &*wanted, nullptr);
    } else if (wanted) {
      if (wanted->sa_sigaction != on_signal) owned[signal].host = *wanted;
      result = install(signal, owned[signal].host);
    }
  }
  if (previous != nullptr && result == 0) *previous = before;
  return result;
}

void leave_unblocked(sigset_t& mask) { first_word(mask) &= ~owned_set; }

int change_mask(MaskFunction change, int how, const sigset_t* mask, sigset_t* previous) {
  const SignalSet believed = believed_blocked;
  sigset_t passed = mask != nullptr ? *mask : sigset_t{};
  const SignalSet named = first_word(passed) & owned_set;
  if (how != SIG_UNBLOCK) leave_unblocked(passed);
  const int result = change(how, mask != nullptr ? &passed : nullptr, previous);
  if (result != 0) return result;
  if (previous != nullptr) first_word(*previous) |= believed;
  if (mask != nullptr)
    believed_blocked = how == SIG_BLOCK ? believed | named : how == SIG_UNBLOCK ? believed & ~named : named;
  return 0;
}

void reset_in_child() { new (&actions_mutex) Mutex; }

}  // namespace stanch::faults
