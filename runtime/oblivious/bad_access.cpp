#include "runtime/oblivious/bad_access.h"

#include <dlfcn.h>

#include "base/counters.h"
#include "base/log.h"
#include "base/options.h"
#include "policies/guard/checker.h"
#include "policies/keeper/keeper_thread.h"
#include "policies/oblivious/oblivious.h"
#include "policies/x86/page_rights.h"
#include "policies/x86/zydis.h"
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

using Form = x86::Instruction::Form;

constinit Storm storm;
constinit log::Once say_storm;
constinit log::Once say_unexamined;
constinit log::Once say_no_emulator;

/// The host has had a fault in generated code, as a JVM does on purpose.
constinit std::atomic<bool> host_relies_on_faults{false};
/// A crash handler may restore the default action and return. The crash is then its decision.
constinit thread_local uintptr_t last_left_to_host = 0;

bool is_in_a_module(uintptr_t address) {
  dl_find_object module;
  return _dl_find_object(pointer_at(address), &module) == 0;
}

bool is_canonical(uintptr_t address) { return (address + (uintptr_t{1} << 47)) >> 48 == 0; }

/// A protected page that belongs to no module may be a collector's write barrier.
bool may_go_ahead_of_host(const siginfo_t& info, uintptr_t rip) {
  if (options.oblivious() != Oblivious::kAll || host_relies_on_faults) return false;
  if (!is_in_a_module(rip)) host_relies_on_faults = true;
  return !host_relies_on_faults && (info.si_code != SEGV_ACCERR || is_in_a_module(address_of(info.si_addr)));
}

/// The host may have protected an object's own pages.
bool hit_a_guard(const siginfo_t& info) {
  if (info.si_code == SI_KERNEL || !is_guard_address(address_of(info.si_addr))) return false;
  if (!span_of(info.si_addr)->run.exempt) return true;
  const Tracked object = Tracked::at(info.si_addr);
  return !object.is_live() || !GuardPages::pages_of(object).contains(info.si_addr);
}

/// A general protection fault names no address, and has other causes too.
bool has_wild_operand(const x86::Instruction& instruction, const x86::Registers& registers) {
  if (instruction.form == Form::kString)
    return !is_canonical(registers[x86::kRdi]) || !is_canonical(registers[x86::kRsi]);
  const uintptr_t address = instruction.operand_address(registers);
  return instruction.form == Form::kScatter ||
         (instruction.memory.size != 0 &&
          !(is_canonical(address) && is_canonical(address + instruction.memory.size - 1)));
}

/// glibc's memset and memmove compute addresses below their destination, which wrap near null and make their loops
/// endless. There every byte would be dropped anyway, so the call returns. Both are leaves with their result in rax.
void abandon_copy_to_null(uintptr_t faulted_at, const x86::Registers& registers) {
  const bool is_in_one = are_in_one_function(faulted_at, reinterpret_cast<uintptr_t>(&memset)) ||
                         are_in_one_function(faulted_at, reinterpret_cast<uintptr_t>(&memmove));
  const FrameRule rule = rule_cache.find(registers.rip() + 1);
  if (!is_in_one || registers[x86::kRax] >= kNearNull || rule.base != FrameRule::Base::kStackPointer ||
      rule.offset != sizeof(void*))
    return;
  registers.rip() = StackFrame{registers[x86::kRsp], 0}.return_address();
  registers[x86::kRsp] += sizeof(void*);
}

/// Nobody stores to a fixed address but to crash, as an assertion does.
bool crashes_on_purpose(const x86::Instruction& instruction) {
  return instruction.memory.is_written && instruction.memory.is_absolute;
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
      : info_(info), registers_(context.uc_mcontext), is_guarded_(is_guarded) {}

  bool handle() {
    x86::Instruction* instruction = x86::fetch(registers_.rip());
    if (is_guarded_ && (instruction == nullptr || is_random_guard())) {
      return open_guard_page(instruction != nullptr ? instruction->memory.size : 1);
    }
    if (instruction == nullptr) {
      if (!x86::zydis) say_no_emulator("an invalid access cannot be dropped, since " STANCH_ZYDIS_NAME " is missing");
      return false;
    }
    if (address() - registers_.rip() < instruction->length) return false;
    if (!is_guarded_ && (overflows_stack(*instruction, registers_) || crashes_on_purpose(*instruction))) return false;
    if (info_.si_code == SI_KERNEL && !has_wild_operand(*instruction, registers_)) return false;
    if (!storm.admit(now(), is_guarded_)) {
      if (is_guarded_ && mode_hooks.tracks_objects) return open_guard_page();
      say_storm("invalid accesses come faster than ", Storm::kPerSecond,
                " a second, so the next one is left to end the process");
      return false;
    }
    if (info_.si_code == SEGV_MAPERR && marches_into_memory(address())) return false;
    // Another thread may have mended the page meanwhile.
    if (info_.si_code != SI_KERNEL && x86::PageRights().can_write(address())) return true;

    const StackId stack = stacks.capture_interrupted(this_thread.walker, registers_.context(), Stacks::kUsualDepth);
    const Handling handling = carry_out(*instruction);
    for (const Incident& incident : handling.incidents) {
      if (handling.is_done || is_guarded_ || errors::log_in_full != nullptr)
        errors::report(incident, stack, handling.is_done);
    }
    if (handling.is_done && info_.si_code == SEGV_MAPERR && address() < kNearNull && instruction->memory.is_written)
      abandon_copy_to_null(instruction->address, registers_);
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
    constexpr greg_t kWasWrite = 2;
    const bool is_write = (registers_.context().gregs[REG_ERR] & kWasWrite) != 0;
    const StackId stack = stacks.capture_interrupted(this_thread.walker, registers_.context(), Stacks::kUsualDepth);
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

  Handling carry_out(x86::Instruction& instruction) {
    const Lock lock(tracked_mutex);
    Handling handling;
    if (options.oblivious() != Oblivious::kOff)
      handling = oblivious::handle(
          instruction, registers_,
          {.answers_all = options.oblivious() == Oblivious::kAll, .remembers = mode_hooks.tracks_objects});
    if (!is_guarded_) return handling;

    const Tracked object = Tracked::at(info_.si_addr);
    if (object) checker->suspect(object.record->stack);
    if (handling.is_done || (instruction.form >= Form::kCall && !handling.incidents.empty())) return handling;
    let_through(handling, instruction.memory.is_written, instruction.memory.size);
    return handling;
  }

  const siginfo_t& info_;
  const x86::Registers registers_;
  const bool is_guarded_;
};

}  // namespace

void start() {
  // A failing disk raises SIGBUS, and so does an address that is not canonical if it is based on rbp.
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
  const auto rip = static_cast<uintptr_t>(context.uc_mcontext.gregs[REG_RIP]);
  const bool is_bad_address =
      info.si_code == SI_KERNEL || (signal == SIGSEGV && (info.si_code == SEGV_MAPERR || info.si_code == SEGV_ACCERR));
  // A fault in the allocator means that its own records are damaged.
  if (!is_bad_address || our_extent().contains(pointer_at(rip))) return false;

  const bool is_guarded = hit_a_guard(info);
  if (!is_guarded && host_has_handler && !may_go_ahead_of_host(info, rip)) {
    last_left_to_host = rip;
    return false;
  }
  if (!is_guarded && (options.oblivious() < Oblivious::kWrites || (!host_has_handler && last_left_to_host == rip)))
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
