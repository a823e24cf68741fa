#include "runtime/signals/actions.h"

#include "base/child_reset.h"
#include "runtime/loader/next.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "runtime/signals/crash.h"

namespace stanch::signals {
namespace {

/// Each of the host's latest actions for a signal has a handler of ours to itself. So a host that saves and restores
/// that behind libc's back restores its own action.
constexpr size_t kActions = 8;

struct Owned {
  FirstLook look = nullptr;
  Urgency urgency{};
  std::array<struct sigaction, kActions> actions{};
  size_t newest = 0;
};

constinit std::array<Owned, SIGSYS + 1> owned{};
constinit SignalSet owned_set = 0;
constinit SignalSet unblocked_set = 0;
constinit std::array<SignalSet, NSIG> believed_in_masks{};
constinit Mutex actions_mutex;  ///< Held with signals blocked.
constinit bool honours_masks GUARDED_BY(actions_mutex) = false;
constinit thread_local SignalSet believed_blocked = 0;

bool has_handler(const struct sigaction& action) {
  return action.sa_handler != SIG_DFL && action.sa_handler != SIG_IGN;
}

SignalSet& first_word(sigset_t& mask) { return mask.__val[0]; }

SignalHandler decide(int signal, siginfo_t* info, void* context, struct sigaction& host);

template <size_t Action>
void on_signal(int signal, siginfo_t* info, void* context) {
  if (const SignalHandler handler = decide(signal, info, context, owned[signal].actions[Action]))
    handler(signal, info, context);
}

constexpr auto kHandlers = []<size_t... Action>(std::index_sequence<Action...>) {
  return std::array<SignalHandler, kActions>{on_signal<Action>...};
}
(std::make_index_sequence<kActions>());

/// The host's action that `handler` stands for, if it is one of ours.
struct sigaction* action_behind(int signal, SignalHandler handler) {
  const auto* found = std::ranges::find(kHandlers, handler);
  return found != kHandlers.end() ? &owned[signal].actions[static_cast<size_t>(found - kHandlers.begin())] : nullptr;
}

struct sigaction& remember(int signal, const struct sigaction& wanted) {
  if (struct sigaction* known = action_behind(signal, wanted.sa_sigaction)) return *known;
  Owned& entry = owned[signal];
  for (struct sigaction& known : entry.actions) {
    const bool is_same = known.sa_sigaction == wanted.sa_sigaction && known.sa_flags == wanted.sa_flags &&
                         known.sa_mask.__val[0] == wanted.sa_mask.__val[0];
    if (is_same && has_handler(known)) return known;
  }
  entry.newest = (entry.newest + 1) % kActions;
  // The one in force may be running.
  if (kHandlers[entry.newest] == SignalAction::of(signal).handler) entry.newest = (entry.newest + 1) % kActions;
  return entry.actions[entry.newest] = wanted;
}

int install(int signal, const struct sigaction& wanted) {
  const struct sigaction& host = remember(signal, wanted);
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
  if (owned[signal].urgency == Urgency::kUnlessBlocked && mode_hooks.tracks_objects)
    ours.sa_mask = without_ours(ours.sa_mask);
  ours.sa_sigaction = kHandlers[static_cast<size_t>(&host - owned[signal].actions.data())];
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
[[gnu::noinline]] SignalHandler decide(int signal, siginfo_t* info, void* context, struct sigaction& host) {
  const Owned& entry = owned[signal];
  const SignalHandler handler = __atomic_load_n(&host.sa_sigaction, __ATOMIC_RELAXED);
  const bool host_has_handler = SignalAction{handler}.has_handler();
  // A handler that replaced ours behind our back may pass the signal on with nothing but its number.
  const bool is_whole = info != nullptr && context != nullptr;
  if (is_whole && entry.look(signal, *info, *static_cast<ucontext_t*>(context), host_has_handler)) return nullptr;
  if (is_whole && info->si_code <= 0 && (believed_blocked & signal_bit(signal)) != 0)
    return leave_pending(signal, *info, *static_cast<ucontext_t*>(context)), nullptr;
  if (host_has_handler) {
    if (entry.urgency == Urgency::kAlways && is_whole) {
      const SignalSet mask =
          (first_word(static_cast<ucontext_t*>(context)->uc_sigmask) | first_word(host.sa_mask)) & ~unblocked_set;
      set_signal_mask(mask);
    }
    if ((host.sa_flags & SA_RESETHAND) != 0) __atomic_store_n(&host.sa_handler, SIG_DFL, __ATOMIC_RELAXED);
    return handler;
  }
  const bool is_ignored = handler != nullptr && is_whole && info->si_code <= 0;
  if (!is_ignored) crash::take_default_action(signal, info, context);
  return nullptr;
}

/// The masks of the host's other handlers may block SIGSEGV for real while it has a handler for that too. It could
/// tell the difference then, and its faults are not ours to drop.
void set_masks_honoured(bool honoured) REQUIRES(actions_mutex) {
  if (std::exchange(honours_masks, honoured) == honoured) return;
  for (int signal = 1; signal < NSIG; ++signal) {
    struct sigaction action {};
    if (believed_in_masks[signal] == 0 || next().sigaction(signal, nullptr, &action) != 0 || !has_handler(action))
      continue;
    SignalSet& mask = first_word(action.sa_mask);
    mask = honoured ? mask | believed_in_masks[signal] : mask & ~believed_in_masks[signal];
    next().sigaction(signal, &action, nullptr);
  }
}

}  // namespace

void take_over(int signal, FirstLook look, Urgency urgency) {
  Owned& entry = owned[signal];
  struct sigaction host {};
  if (entry.look != nullptr || next().sigaction(signal, nullptr, &host) != 0) return;
  if (crash::is_stand_in(host.sa_handler)) host = {};
  entry.look = look;
  entry.urgency = urgency;
  if (install(signal, host) != 0) return;
  owned_set |= signal_bit(signal);
  if (urgency == Urgency::kUnlessBlocked) return;
  unblocked_set |= signal_bit(signal);
  SignalSet before = 0;
  sys::raw(SYS_rt_sigprocmask, SIG_UNBLOCK, sys::word(&unblocked_set), sys::word(&before), sizeof before);
  believed_blocked |= before & unblocked_set;
}

void take_over_later(int signal, FirstLook look) {
  if (!process::is_routing() || !process::owns_memory() || sys::is_forbidden(SYS_rt_sigreturn)) return;
  const BlockedSignals uninterrupted;
  const Lock lock(actions_mutex);
  take_over(signal, look, Urgency::kUnlessBlocked);
}

void give_back() {
  for (int signal = 1; signal <= SIGSYS; ++signal) {
    if (const struct sigaction* host = owns(signal) ? action_behind(signal, SignalAction::of(signal).handler) : nullptr)
      next().sigaction(signal, host, nullptr);
  }
  owned_set = unblocked_set = 0;
}

bool owns(int signal) { return signal > 0 && signal <= SIGSYS && (owned_set & signal_bit(signal)) != 0; }

bool is_in_place(int signal) { return action_behind(signal, SignalAction::of(signal).handler) != nullptr; }

int change_action(int signal, const struct sigaction* action, struct sigaction* previous) {
  const std::optional<struct sigaction> wanted = action != nullptr ? std::optional(*action) : std::nullopt;
  struct sigaction before {};
  int result = 0;
  {
    const BlockedSignals uninterrupted;
    const Lock lock(actions_mutex);
    result = next().sigaction(signal, nullptr, &before);
    // A handler that has replaced ours behind our back may be passing signals on to it, so our record must stay.
    const struct sigaction* recorded = action_behind(signal, before.sa_sigaction);
    const bool is_displaced = has_handler(before) && recorded == nullptr && !crash::is_stand_in(before.sa_handler);
    if (crash::is_stand_in(before.sa_handler)) before = {};
    if (recorded != nullptr) before = *recorded;
    // The child of a vfork has its own actions and its parent's memory.
    if (wanted && (is_displaced || !process::owns_memory())) {
      if (owned[signal].urgency != Urgency::kAlways) result = next().sigaction(signal, &*wanted, nullptr);
    } else if (wanted) {
      result = install(signal, *wanted);
      if (signal == SIGSEGV && !mode_hooks.tracks_objects) set_masks_honoured(has_handler(*wanted));
    }
  }
  if (previous != nullptr && result == 0) *previous = before;
  return result;
}

void forget_mask_of(int signal) {
  if (signal <= 0 || signal >= NSIG || believed_in_masks[signal] == 0 || !process::owns_memory()) return;
  const BlockedSignals uninterrupted;
  const Lock lock(actions_mutex);
  believed_in_masks[signal] = 0;
}

int change_other_action(int signal, const struct sigaction* action, struct sigaction* previous) {
  if (signal <= 0 || signal >= NSIG) return next().sigaction(signal, action, previous);
  struct sigaction passed {};
  if (action != nullptr) passed = *action;
  const SignalSet named = first_word(passed.sa_mask) & unblocked_set;
  if (named == 0 && believed_in_masks[signal] == 0) return next().sigaction(signal, action, previous);
  struct sigaction before {};
  int result = 0;
  {
    const BlockedSignals uninterrupted;
    const Lock lock(actions_mutex);
    if (!honours_masks) first_word(passed.sa_mask) &= ~named;
    result = next().sigaction(signal, action != nullptr ? &passed : nullptr, &before);
    first_word(before.sa_mask) |= believed_in_masks[signal];
    if (result == 0 && action != nullptr && process::owns_memory()) believed_in_masks[signal] = named;
  }
  if (result == 0 && previous != nullptr) *previous = before;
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

TrueMask::TrueMask() : blocked_(mode_hooks.traps_accesses ? 0 : believed_blocked) {
  SignalSet before = 0;
  if (blocked_ != 0) sys::raw(SYS_rt_sigprocmask, SIG_BLOCK, sys::word(&blocked_), sys::word(&before), sizeof before);
  blocked_ &= ~before;
}

TrueMask::~TrueMask() {
  if (blocked_ != 0) sys::raw(SYS_rt_sigprocmask, SIG_UNBLOCK, sys::word(&blocked_), 0, sizeof blocked_);
}

bool is_believed_blocked(int signal) { return (believed_blocked & signal_bit(signal)) != 0; }
void believe_blocked(int signal) { believed_blocked |= signal_bit(signal) & unblocked_set; }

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
