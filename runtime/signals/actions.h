// The signals that the runtime must see first, and what the host believes about them.
//
// Our handler is installed with the host's flags and mask, so the kernel prepares for the host's handler as it always
// did, and ours jumps to it. A fault in a thread that blocks its signal kills the process, so these are never blocked.
#pragma once

#include <csignal>

#include "base/signals.h"

namespace stanch::signals {

/// Returns whether it has dealt with the signal. `host_has_handler` says what would happen otherwise.
using FirstLook = bool (*)(int signal, const siginfo_t& info, ucontext_t& context, bool host_has_handler);

enum class Urgency : uint8_t {
  kUnlessBlocked,  ///< The host may block it.
  kUnblocked,
  kAlways,  ///< Also in the host's own handler for it, and in the child of a vfork. It comes with every signal blocked.
};

/// At start-up.
void take_over(int signal, FirstLook look, Urgency urgency);
/// At any time, for a signal that the host may block.
void take_over_later(int signal, FirstLook look);
/// Leaves every signal to the host, for good.
void give_back();
bool owns(int signal);
/// Whether the kernel still has our handler.
bool is_in_place(int signal);

/// In place of sigaction, for a signal that we own.
int change_action(int signal, const struct sigaction* action, struct sigaction* previous);

using MaskFunction = int (*)(int, const sigset_t*, sigset_t*);
/// Calls `change`, less the signals that we own.
int change_mask(MaskFunction change, int how, const sigset_t* mask, sigset_t* previous);
/// In place of sigaction for any other signal: its handler, too, runs with ours unblocked, unless the host handles
/// those.
int change_other_action(int signal, const struct sigaction* action, struct sigaction* previous);

/// Call before such a handler is replaced by one with an empty mask.
void forget_mask_of(int signal);

/// Blocks, for a scope, what this thread believes to be blocked, so that another program inherits it.
class TrueMask {
 public:
  TrueMask();
  TrueMask(const TrueMask&) = delete;
  TrueMask& operator=(const TrueMask&) = delete;
  ~TrueMask();

 private:
  SignalSet blocked_;
};

bool is_believed_blocked(int signal);
void believe_blocked(int signal);

/// The mask, less the signals that are never blocked.
sigset_t without_ours(sigset_t mask);
/// False while libc has blocked them for this thread behind our back.
bool can_be_caught();

}  // namespace stanch::signals
