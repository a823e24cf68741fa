#include "runtime/oblivious/bad_access.h"

#include "base/counters.h"
#include "base/libc.h"
#include "base/log.h"
#include "base/options.h"
#include "policies/emulator/page_rights.h"
#include "policies/guard/checker.h"
#include "policies/keeper/keeper_thread.h"
#include "policies/oblivious/oblivious.h"
#include "runtime/errors/error_stack.h"
#include "runtime/errors/errors.h"
#include "runtime/loader/loaded_objects.h"
#include "runtime/oblivious/loop_watch.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "runtime/profile/routed_sites.h"
#include "runtime/signals/actions.h"
#include "runtime/signals/shared_spans.h"
#include "runtime/stacks/stacks.h"

namespace stanch::oblivious {
namespace {

using emulator::Faulting;

constinit Storm storm;
constinit log::Once say_storm;
constinit log::Once say_unexamined;
constinit log::Once say_no_emulator;

/// The host has had a fault in generated code, as a JVM does on purpose.
constinit std::atomic<bool> host_relies_on_faults{false};
/// A crash handler may restore the default action and return. The crash is then its decision.
constinit thread_local uintptr_t last_left_to_host = 0;

/// A protected page that belongs to no module may be a collector's write barrier.
bool may_go_ahead_of_host(const siginfo_t& info, uintptr_t instruction) {
  if (options.oblivious() != Oblivious::kAll || host_relies_on_faults) return false;
  if (!is_in_a_module(instruction)) host_relies_on_faults = true;
  return !host_relies_on_faults && (info.si_code != SEGV_ACCERR || is_in_a_module(address_of(info.si_addr)));
}

/// The host may have protected an object's own pages.
bool hit_a_guard(const siginfo_t& info) {
  if (info.si_code == SI_KERNEL || !is_guard_address(address_of(info.si_addr))) return false;
  if (!span_of(info.si_addr)->run.exempt) return true;
  const Tracked object = Tracked::at(info.si_addr);
  return !object.is_live() || !GuardPages::pages_of(object).contains(info.si_addr);
}

/// glibc's memset and memmove compute addresses below their destination, which wrap near null and make their loops
/// endless. There every byte would be dropped anyway, so the call returns. Both are leaves that keep their result at
/// hand.
void abandon_copy_to_null(uintptr_t faulted_at, mcontext_t& context) {
  const bool is_in_one = are_in_one_function(faulted_at, reinterpret_cast<uintptr_t>(&memset)) ||
                         are_in_one_function(faulted_at, reinterpret_cast<uintptr_t>(&memmove));
  if (is_in_one && cpu::result_of(context) < kNearNull && rule_cache.find(cpu::instruction_of(context) + 1).is_leaf())
    cpu::return_from_leaf(context);
}

/// A loop that fills a null array would go on into a program that is loaded low.
bool marches_into_memory(uintptr_t address) {
  static constinit uintptr_t reached = 0;
  if (address >= kNearNull && address - reached > kPageSize) return false;
  reached = address;
  return sys::is_readable(round_down(address, kPageSize) + kPageSize);
}

class Fault {
 public:
  Fault(const siginfo_t& info, ucontext_t& context, bool is_guarded)
      : info_(info), context_(context.uc_mcontext), is_guarded_(is_guarded) {}

  bool handle() {
    const std::optional<Faulting> instruction = Faulting::at(context_);
    if (is_guarded_ && (!instruction || is_random_guard()))
      return open_guard_page(instruction ? instruction->operand_size : 1);
    if (!instruction) {
      if (const char* library = emulator::missing_library())
        say_no_emulator("an invalid access cannot be dropped, since ", library, " is missing");
      return false;
    }
    if (address() - instruction->address < instruction->length) return false;
    if (!is_guarded_ && (instruction->overflows_stack || instruction->crashes_on_purpose)) return false;
    // Such a fault names no address, and has other causes too.
    if (info_.si_code == SI_KERNEL && !instruction->has_wild_operand) return false;
    if (!storm.admit(now(), is_guarded_)) {
      if (is_guarded_ && mode_hooks.tracks_objects) return open_guard_page();
      say_storm("invalid accesses come faster than ", Storm::kPerSecond,
                " a second, so the next one is left to end the process");
      return false;
    }
    if (info_.si_code == SEGV_MAPERR && marches_into_memory(address())) return false;
    // Another thread may have mended the page meanwhile.
    if (info_.si_code != SI_KERNEL && emulator::PageRights().can_write(address())) return true;

    const StackId stack = stacks.capture_interrupted(this_thread.walker, context_, Stacks::kUsualDepth);
    const Handling handling = carry_out(*instruction);
    for (const Incident& incident : handling.incidents) {
      if (handling.is_done || is_guarded_ || errors::log_in_full != nullptr)
        errors::report(incident, stack, handling.is_done);
    }
    if (handling.is_done && info_.si_code == SEGV_MAPERR && address() < kNearNull && instruction->is_store)
      abandon_copy_to_null(instruction->address, context_);
    return handling.is_done;
  }

 private:
  [[nodiscard]] uintptr_t address() const { return address_of(info_.si_addr); }

  /// A guard that nobody asked for must change nothing that the program does.
  [[nodiscard]] bool is_random_guard() const {
    const Tracked object = Tracked::at(info_.si_addr);
    return !mode_hooks.tracks_objects && (object ? object.record->is_random : !profile::has_guarded_sites);
  }

  /// Reports the access, and lets it land.
  bool open_guard_page(uint8_t size = 1) {
    const bool is_write = cpu::has_faulted_on_write(context_);
    const StackId stack = stacks.capture_interrupted(this_thread.walker, context_, Stacks::kUsualDepth);
    Handling handling;
    {
      const Lock lock(tracked_mutex);
      let_through(handling, is_write, size);
    }
    errors::report(handling.incidents[0], stack, handling.is_done);
    return handling.is_done;
  }

  void let_through(Handling& handling, bool is_write, uint8_t size) REQUIRES(tracked_mutex) {
    if (handling.incidents.empty())
      handling.incidents.push_back({is_write ? Incident::Kind::kInvalidWrite : Incident::Kind::kInvalidRead, address(),
                                    size, Incident::describe(Tracked::at(info_.si_addr))});
    // Without our guard page, this would not have ended the process.
    handling.is_done = options.oblivious() != Oblivious::kOff && checker->give_way(address());
    for (Incident& incident : handling.incidents) incident.has_landed = handling.is_done;
  }

  Handling carry_out(const Faulting& instruction) {
    const Lock lock(tracked_mutex);
    Handling handling;
    if (options.oblivious() != Oblivious::kOff)
      handling = oblivious::handle(
          instruction, {.answers_all = options.oblivious() == Oblivious::kAll, .remembers = mode_hooks.tracks_objects});
    if (!is_guarded_) return handling;

    const Tracked object = Tracked::at(info_.si_addr);
    if (object) checker->suspect(object.record->stack);
    if (handling.is_done || (instruction.transfers_control && !handling.incidents.empty())) return handling;
    let_through(handling, instruction.is_store, instruction.operand_size);
    return handling;
  }

  const siginfo_t& info_;
  mcontext_t& context_;
  const bool is_guarded_;
};

}  // namespace

void start() {
  // A failing disk raises SIGBUS, and so does an address that is not canonical if it is based on the frame pointer.
  signals::take_over(SIGBUS, look_at_fault, signals::Urgency::kUnlessBlocked);
  // With no guard page and no store to drop, a fault is ours only in a child that lacks its shared spans. That is no
  // reason to keep the program from blocking the signal.
  const bool expects_faults = mode_hooks.tracks_objects || options.oblivious() >= Oblivious::kWrites ||
                              profile::has_guarded_sites || options.guard_interval() != 0ns;
  signals::take_over(SIGSEGV, look_at_fault,
                     expects_faults ? signals::Urgency::kUnblocked : signals::Urgency::kUnlessBlocked);
  if (options.oblivious() == Oblivious::kAll) keeper_thread::require_keeper();
}

bool look_at_fault(int signal, const siginfo_t& info, ucontext_t& context, bool host_has_handler) {
  if (signals::mend_shared_span(signal, info, context)) return true;
  if (info.si_code <= 0) return loops::answer(info, context);
  const uintptr_t instruction = cpu::instruction_of(context.uc_mcontext);
  const bool is_bad_address =
      info.si_code == SI_KERNEL || (signal == SIGSEGV && (info.si_code == SEGV_MAPERR || info.si_code == SEGV_ACCERR));
  // A fault in the allocator means that its own records are damaged.
  if (!is_bad_address || our_extent().contains(pointer_at(instruction))) return false;

  const bool is_guarded = hit_a_guard(info);
  if (!is_guarded && host_has_handler && !may_go_ahead_of_host(info, instruction)) {
    last_left_to_host = instruction;
    return false;
  }
  if (!is_guarded &&
      (options.oblivious() < Oblivious::kWrites || (!host_has_handler && last_left_to_host == instruction)))
    return false;

  bool is_handled = false;
  const BlockedSignals uninterrupted;
  if (const Inside inside; inside)
    error_stack::enter_blocked([&] { is_handled = Fault(info, context, is_guarded).handle(); });
  // A handler of the host's has interrupted the runtime, whose locks cannot be taken.
  if (this_thread.inside && is_guarded && options.oblivious() != Oblivious::kOff) {
    count(Counter::kHeapErrors);
    say_unexamined("a signal handler has touched a guard page at 0x", Hex{address_of(info.si_addr)},
                   "; the access is let through");
    return GuardPages::give_way(address_of(info.si_addr));
  }
  return is_handled;
}

}  // namespace stanch::oblivious
