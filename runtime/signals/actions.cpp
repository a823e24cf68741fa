#include "runtime/signals/actions.h"

#include "base/child_reset.h"
#include "runtime/loader/next.h"
#include "runtime/process/process.h"
#include "runtime/signals/crash.h"

namespace stanch::signals {
namespace {

struct Owned {
  FirstLook look = nullptr;
  Urgency urgency{};
  struct sigaction host {};
};

constinit std::array<Owned, SIGSYS + 1> owned{};
constinit SignalSet owned_set = 0;
constinit SignalSet unblocked_set = 0;
constinit std::array<SignalSet, NSIG> believed_in_masks{};
constinit Mutex actions_mutex;  ///< Held with signals blocked.
constinit thread_local SignalSet believed_blocked = 0;

bool has_handler(const struct sigaction& action) {
  return action.sa_handler != SIG_DFL && action.sa_handler != SIG_IGN;
}

SignalSet& first_word(sigset_t& mask) { return mask.__val[0]; }

void on_signal(int signal, siginfo_t* info, void* context);

int install(int signal, const struct sigaction& host) {
  // An exec keeps a signal ignored, and would not keep our handler.
  if (host.sa_handler == SIG_IGN && owned[signal].urgency != Urgency::kAlways)
    return next().sigaction(signal, &host, nullptr);
  struct sigaction ours = host;
  if (!has_handler(host) || owned[signal].urgency == Urgency::kAlways) {
    // A system call that we make for the host needs the room of its own stack, as do the handlers that interrupt it.
    ours.sa_flags = (signal != SIGSYS ? SA_ONSTACK : 0) | SA_RESTART;
    std::memset(&ours.sa_mask, 0xff, sizeof ours.sa_mask);
  }
  ours.sa_flags = static_cast<int>((ours.sa_flags | SA_SIGINFO) & ~SA_RESETHAND);
  ours.sa_sigaction = on_signal;
  return next().sigaction(signal, &ours, nullptr);
}

/// For a signal that was sent, to a thread that believes it to be blocked. From now on it is.
void leave_pending(int signal, const siginfo_t& info, ucontext_t& context) {
  sigaddset(&context.uc_sigmask, signal);
  believed_blocked &= ~signal_bit(signal);
  const SignalSet one = signal_bit(signal);
  sys::raw(SYS_rt_sigprocmask, SIG_BLOCK, sys::word(&one), 0, sizeof one);
  info.si_code == SI_TKILL ? sys::raw(SYS_tgkill, sys::process_id(), sys::thread_id(), signal)
                           : sys::raw(SYS_kill, sys::process_id(), signal);
}

/// Returns the host's handler if that is to run.
[[gnu::noinline]] SignalHandler decide(int signal, siginfo_t* info, void* context) {
  Owned& entry = owned[signal];
  const SignalHandler handler = __atomic_load_n(&entry.host.sa_sigaction, __ATOMIC_RELAXED);
  const bool host_has_handler = SignalAction{handler}.has_handler();
  // A handler that replaced ours behind our back may pass the signal on with nothing but its number.
  const bool is_whole = info != nullptr && context != nullptr;
  if (is_whole && entry.look(signal, *info, *static_cast<ucontext_t*>(context), host_has_handler)) return nullptr;
  if (is_whole && info->si_code <= 0 && (believed_blocked & signal_bit(signal)) != 0)
    return leave_pending(signal, *info, *static_cast<ucontext_t*>(context)), nullptr;
  if (host_has_handler) {
    if (entry.urgency == Urgency::kAlways && is_whole) {
      const SignalSet mask =
          (first_word(static_cast<ucontext_t*>(context)->uc_sigmask) | first_word(entry.host.sa_mask)) & ~unblocked_set;
      set_signal_mask(mask);
    }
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

void take_over(int signal, FirstLook look, Urgency urgency) {
  Owned& entry = owned[signal];
  if (entry.look != nullptr || next().sigaction(signal, nullptr, &entry.host) != 0) return;
  entry.look = look;
  entry.urgency = urgency;
  if (install(signal, entry.host) != 0) return;
  owned_set |= signal_bit(signal);
  unblocked_set |= urgency != Urgency::kUnlessBlocked ? signal_bit(signal) : 0;
  SignalSet before = 0;
  sys::raw(SYS_rt_sigprocmask, SIG_UNBLOCK, sys::word(&unblocked_set), sys::word(&before), sizeof before);
  believed_blocked |= before & unblocked_set;
}

void give_back() {
  for (int signal = 1; signal <= SIGSYS; ++signal) {
    if (owns(signal) && is_in_place(signal)) next().sigaction(signal, &owned[signal].host, nullptr);
  }
  owned_set = unblocked_set = 0;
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
    // A handler that has replaced ours behind our back may be passing signals on to it, so our record must stay.
    const bool is_displaced =
        has_handler(before) && before.sa_sigaction != on_signal && !crash::is_stand_in(before.sa_handler);
    if (before.sa_sigaction == on_signal || crash::is_stand_in(before.sa_handler)) before = owned[signal].host;
    // The child of a vfork has its own actions and its parent's memory.
    if (wanted && (is_displaced || !process::owns_memory())) {
      if (owned[signal].urgency != Urgency::kAlways) result = next().sigaction(signal, &*wanted, nullptr);
    } else if (wanted) {
      if (wanted->sa_sigaction != on_signal) owned[signal].host = *wanted;
      result = install(signal, owned[signal].host);
    }
  }
  if (previous != nullptr && result == 0) *previous = before;
  return result;
}

int change_other_action(int signal, const struct sigaction* action, struct sigaction* previous) {
  if (signal <= 0 || signal >= NSIG) return next().sigaction(signal, action, previous);
  struct sigaction passed {};
  if (action != nullptr) passed = *action;
  const SignalSet named =
      std::exchange(first_word(passed.sa_mask), first_word(passed.sa_mask) & ~unblocked_set) & unblocked_set;
  const int result = next().sigaction(signal, action != nullptr ? &passed : nullptr, previous);
  if (result == 0 && previous != nullptr) first_word(previous->sa_mask) |= believed_in_masks[signal];
  if (result == 0 && action != nullptr) believed_in_masks[signal] = named;
  return result;
}

int change_mask(MaskFunction change, int how, const sigset_t* mask, sigset_t* previous) {
  const SignalSet believed = believed_blocked;
  sigset_t passed = mask != nullptr ? *mask : sigset_t{};
  SignalSet named = first_word(passed) & unblocked_set;
  if (how != SIG_UNBLOCK && named != 0) {
    // What the kernel has blocked for a handler stays so, and goes when the handler does.
    SignalSet blocked = 0;
    sys::raw(SYS_rt_sigprocmask, SIG_BLOCK, 0, sys::word(&blocked), sizeof blocked);
    named &= ~blocked;
    first_word(passed) &= ~named;
  }
  const int result = change(how, mask != nullptr ? &passed : nullptr, previous);
  if (result != 0) return result;
  if (previous != nullptr) first_word(*previous) |= believed;
  if (mask != nullptr)
    believed_blocked = how == SIG_BLOCK ? believed | named : how == SIG_UNBLOCK ? believed & ~named : named;
  return 0;
}

sigset_t without_ours(sigset_t mask) {
  first_word(mask) &= ~unblocked_set;
  return mask;
}

bool can_be_caught() {
  SignalSet blocked = 0;
  sys::raw(SYS_rt_sigprocmask, SIG_BLOCK, 0, sys::word(&blocked), sizeof blocked);
  return (blocked & unblocked_set) == 0;
}

namespace {

void reset_actions_in_child() { new (&actions_mutex) Mutex; }
STANCH_RESET_IN_CHILD constexpr ChildReset kResetActions{reset_actions_in_child};

}  // namespace

}  // namespace stanch::signals
