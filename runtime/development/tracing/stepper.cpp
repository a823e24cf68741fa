#include "runtime/development/tracing/stepper.h"

#include "base/counters.h"
#include "base/options.h"
#include "policies/development/tracing/definedness.h"
#include "policies/emulator/page_rights.h"
#include "policies/tracked/traced_space.h"
#include "policies/x86/emulate.h"
#include "runtime/development/tracing/accesses.h"
#include "runtime/development/tracing/thread_steps.h"
#include "runtime/development/tracing/why.h"
#include "runtime/errors/error_stack.h"
#include "runtime/errors/errors.h"
#include "runtime/loader/loaded_objects.h"
#include "runtime/oblivious/bad_access.h"
#include "runtime/process/process.h"
#include "runtime/signals/actions.h"
#include "runtime/stacks/stacks.h"

// A borrowed return address leads here.
asm(".pushsection .text; .hidden stanch_resume; stanch_resume: int3; .popsection");
extern "C" [[gnu::visibility("hidden")]] void stanch_resume();

namespace stanch::stepper {
namespace {

using Form = x86::Instruction::Form;

/// A trap costs as much as a few hundred emulated instructions.
constexpr unsigned kRunAhead = 100;
/// After this many instructions the emulator returns, so that signals and other threads get their turn.
constexpr unsigned kLongestRun = 20'000;
constexpr size_t kSignalStackSize = 256 * kKiB;

constexpr x86::RegisterSet kAll = 0xffff;
/// Across a call: rbx, rbp, and r12 to r15.
constexpr x86::RegisterSet kPreserved = 0xf028;

constinit thread_local ThreadSteps thread;

constinit x86::PageRights rights;
constinit std::atomic<bool> rights_are_stale{false};
constinit Immortal<Definedness> definedness;
constinit StackId origin_stack{};

CallStack* unwound(uintptr_t first, StackFrame frame, bool keeps_first) {
  if (thread.equip() == nullptr) return nullptr;
  thread.calls = &thread.equip()->calls;
  static constinit BoundedVector<CallStack::Unwound, 64> found;  // Too large for a thread's stack.
  found.clear();
  this_thread.walker.visit_frames_from(first, frame, [&](const Step& step, StackFrame at) {
    if (std::exchange(keeps_first, true)) found.push_back({step.return_address, at.sp});
    return !found.full();
  });
  thread.calls->reset(found);
  why::follower().note_gap();
  why::follower().forget_stack(frame.sp);
  return thread.calls;
}

/// The trap flag must not reach a new thread, or one that blocks SIGTRAP.
bool may_step_natively(const x86::Instruction& instruction, const x86::Registers& registers) {
  constexpr std::array kUnsafeCalls{SYS_clone,    SYS_clone3,         SYS_fork,         SYS_vfork,       SYS_execve,
                                    SYS_execveat, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_rt_sigaction};
  if (instruction.mnemonic == ZYDIS_MNEMONIC_SYSCALL)
    return std::ranges::find(kUnsafeCalls, static_cast<long>(registers[x86::kRax])) == kUnsafeCalls.end();
  return instruction.mnemonic != ZYDIS_MNEMONIC_PUSHFQ && instruction.mnemonic != ZYDIS_MNEMONIC_INT3;
}

class Emulation final : x86::Memory {
 public:
  explicit Emulation(ucontext_t& context) : context_(context), registers_(context.uc_mcontext) {}

  /// `fault` is the traced address that the first instruction has touched, or 0.
  void go(uintptr_t fault) {
    was_following_ = is_following();
    if (const bool is_stale = rights_are_stale.exchange(false);
        std::exchange(thread.is_in_system_call, false) || is_stale)
      rights.forget();
    registers_.flags() &= ~x86::kTrapFlag;
    thread.entry = {};
    if (const uintptr_t address = std::exchange(thread.native_store, 0);
        address != 0 && is_following() && (traced_space.traps(address) || rights.can_read(address)))
      why::follower().stored(address, sizeof(void*), registers_.rip() - 1, registers_[x86::kRsp], *thread.calls);
    if (traced_space.traps(registers_[x86::kRsp]))
      return traced_space.release(PageRange::covering(pointer_at(registers_[x86::kRsp]), 1));
    if (fault != 0 && !step()) return traced_space.release(PageRange::covering(pointer_at(fault), 1));
    if (fault != 0) accesses::note_trap(fault);

    const bool had_stack = context_.uc_stack.ss_size != 0;
    const bool has_room = has_own_stack();
    bool is_stuck = false;
    for (unsigned count = 0; has_room && count < kLongestRun && wants_more() && !is_stuck && !is_in_runtime(); ++count)
      is_stuck = !step();
    definedness->forget();
    if (options.mode != Mode::kWhy) return;
    if (why::is_over_budget() || (had_stack && !has_room)) thread.steps_left = 0;
    if (is_following() && is_in_runtime()) return why::follower().note_registers(registers_, kPreserved);
    why::follower().note_registers(registers_, was_following_ ? kAll : 0);
    if (is_following()) is_stuck ? step_natively() : come_back();
    if (was_following_ && !is_following()) why::follower().note_gap();
  }

  void report() const {
    for (const auto& [incident, stack] : findings_) errors::report(incident, stack);
  }

 private:
  /// Emulated calls would overwrite a signal frame on the thread's own stack. If it has no other, it gets one.
  bool has_own_stack() {
    stack_t& stack = context_.uc_stack;
    const PageRange range{static_cast<std::byte*>(stack.ss_sp), stack.ss_size};
    if (Equipment* own = range.size == 0 ? thread.equip() : nullptr) {
      // A leak scan reads a little past its top.
      if (own->signal_stack == nullptr) own->signal_stack = arena::map(kSignalStackSize + 8 * kPageSize);
      if (own->signal_stack != nullptr) stack = {own->signal_stack, 0, kSignalStackSize};
    }
    return range.contains(&context_) && !range.contains(pointer_at(registers_[x86::kRsp]));
  }

  [[nodiscard]] bool wants_more() const {
    return !findings_.full() && !why::follower().needs_search() &&
           (is_following() || definedness->is_following() || since_access_ < kRunAhead);
  }

  bool is_in_runtime() {
    if (!our_extent().contains(pointer_at(registers_.rip()))) return false;
    if (is_following()) thread.entry = {registers_[x86::kRsp], StackFrame{registers_[x86::kRsp], 0}.return_address()};
    return our_extent().contains(pointer_at(registers_.rip()));
  }

  bool step() {
    instruction_ = rights.can_read(registers_.rip()) ? x86::fetch(registers_.rip()) : nullptr;
    if (instruction_ == nullptr) return false;
    // Only the processor can be atomic against threads that are running.
    if (instruction_->is_atomic && !traced_space.traps(instruction_->operand_address(registers_))) return false;
    if (is_following()) why::follower().before(*instruction_, registers_, *thread.calls);
    ++since_access_;
    if (!emulate(*instruction_, registers_, *this)) {
      if (std::exchange(was_refused_, false)) rights.forget();
      return false;
    }
    if (is_following()) {
      why::follower().after(*instruction_, registers_, *thread.calls);
      --thread.steps_left;
    }
    if (options.uninit && definedness->finish(*instruction_)) note(definedness->origin(), origin_stack);
    return true;
  }

  void step_natively() {
    const x86::Instruction* instruction = rights.can_read(registers_.rip()) ? x86::fetch(registers_.rip()) : nullptr;
    // If the instruction cannot be stepped, following stops, and starts again at the thread's next allocation.
    if (instruction == nullptr || !may_step_natively(*instruction, registers_)) return;
    thread.native_store = instruction->memory.is_written ? instruction->operand_address(registers_) : 0;
    thread.is_in_system_call = instruction->mnemonic == ZYDIS_MNEMONIC_SYSCALL;
    registers_.flags() |= x86::kTrapFlag;
  }

  /// By way of the kernel, which delivers the signals that have waited.
  void come_back() {
    thread.expect(registers_[x86::kRsp], std::exchange(registers_.rip(), reinterpret_cast<uintptr_t>(stanch_resume)));
  }

  void note(const Incident& incident, StackId stack) {
    if (!findings_.full()) findings_.push_back({incident, stack});
  }
  [[nodiscard]] StackId here() const {
    return stacks.capture_interrupted(this_thread.walker, registers_.context(), Stacks::kUsualDepth);
  }

  bool read(uintptr_t address, std::span<std::byte> into, Purpose /*purpose*/) override {
    bool is_traced = false;
    x86::for_each_page_part(address, into.size(), [&](uintptr_t at, size_t offset, size_t size) {
      is_traced = is_traced || traced_space.traps(at);
      was_refused_ = was_refused_ || (!traced_space.traps(at) && !rights.can_read(at));
      if (!was_refused_) x86::copy_operand(&into[offset], traced_space.contents(at), size);
    });
    if (was_refused_) return false;
    if (is_traced) {
      since_access_ = 0;
      accesses::note_load(address, into.size(), registers_.context());
    }
    if (!options.uninit) return true;
    if (const auto stray =
            definedness->load(*instruction_, address, into.size(), is_traced && accesses::is_in_libc(registers_.rip())))
      note(*stray, here());
    if (definedness->has_new_origin()) origin_stack = here();
    return true;
  }

  bool may_write(uintptr_t address, size_t size) override {
    // If we made the store, the watchpoint's signal would wait for this handler to end, and blame another instruction.
    if (!is_following() && !traced_space.traps(address) && thread.equipment != nullptr &&
        thread.equipment->watchpoints.covers(address, size))
      return false;
    for (const uintptr_t at : {address, address + size - 1})
      was_refused_ = was_refused_ || (!traced_space.traps(at) && !rights.can_write(at));
    return !was_refused_;
  }

  void write(uintptr_t address, std::span<const std::byte> bytes) override {
    const std::optional<Incident> stray =
        options.uninit ? definedness->store(*instruction_, address, bytes.size()) : std::nullopt;
    if (stray) note(*stray, here());
    if (is_following()) why::follower().storing(address, bytes.size());
    x86::for_each_page_part(address, bytes.size(), [&](uintptr_t at, size_t offset, size_t size) {
      if (!stray || !traced_space.traps(at)) return x86::copy_operand(traced_space.contents(at), &bytes[offset], size);
      for (size_t index = 0; index < size; ++index) {
        if (traced_space.states(at, size)[index] != ByteState::kUnallocated)
          *traced_space.contents(at + index) = bytes[offset + index];
      }
    });
    if (is_following())
      why::follower().stored(address, bytes.size(), instruction_->address, registers_[x86::kRsp], *thread.calls);
    if (!traced_space.traps(address)) return;
    since_access_ = 0;
    accesses::note_store(address, bytes, registers_.context());
  }

  ucontext_t& context_;
  const x86::Registers registers_;
  x86::Instruction* instruction_ = nullptr;
  unsigned since_access_ = 0;
  bool was_refused_ = false;
  bool was_following_ = false;
  BoundedVector<std::pair<Incident, StackId>, 8> findings_;
};

/// `prepare` runs first, under the same locks.
template <class Prepare>
bool run(ucontext_t& context, uintptr_t fault, Prepare prepare) {
  const Inside inside;
  return inside && error_stack::enter_blocked([&] {
           Emulation steps(context);
           {
             const Lock lock(tracked_mutex);
             const TimeBudget::Charge charge(accesses::budget());
             accesses::budget().charge(accesses::kTrapCost);
             prepare();
             steps.go(traced_space.traps(fault) ? fault : 0);
             why::search_if_needed();
             constexpr std::array<uintptr_t, 4> kNone{};
             if (options.mode == Mode::kWhy && !is_following() && thread.equip() != nullptr)
               thread.equip()->watchpoints.watch(why::can_afford_watchpoints() ? why::follower().recent_holders()
                                                                               : kNone);
           }
           steps.report();
         });
}

/// For a thread that has got to `context` on its own.
void find_calls(const ucontext_t& context) {
  const auto value = [&](int name) { return static_cast<uintptr_t>(context.uc_mcontext.gregs[name]); };
  thread.native_store = 0;
  if (unwound(value(REG_RIP) + 1, {value(REG_RSP) - sizeof(void*), value(REG_RBP)}, false) == nullptr)
    thread.steps_left = 0;
}

bool look_at_fault(int signal, const siginfo_t& info, ucontext_t& context, bool host_has_handler) {
  const x86::Registers registers(context.uc_mcontext);
  const uintptr_t address = address_of(info.si_addr);
  const bool is_stepped = (registers.flags() & x86::kTrapFlag) != 0;
  registers.flags() &= ~x86::kTrapFlag;
  // The page may have been released since the fault, or be protected by the host.
  if (info.si_code != SEGV_ACCERR || !traced_space.contains(address) ||
      (!traced_space.traps(address) && !x86::PageRights().can_write(address)))
    return options.mode == Mode::kCheck && oblivious::look_at_fault(signal, info, context, host_has_handler);
  count(Counter::kTraps);
  const uintptr_t before = registers.rip();
  // A handler of the host's may have interrupted the runtime, whose locks cannot then be taken.
  if (!run(context, address, [&] { is_following() && !is_stepped ? find_calls(context) : void(); }))
    traced_space.release(PageRange::covering(info.si_addr, 1));
  // An access that is far from every object, and cannot be emulated, would fault for ever.
  return Tracked::at(info.si_addr).slab != nullptr || registers.rip() != before;
}

bool look_at_trap(int /*signal*/, const siginfo_t& info, ucontext_t& context, bool /*host_has_handler*/) {
  const x86::Registers registers(context.uc_mcontext);
  if (options.mode != Mode::kWhy) return false;
  if (registers.rip() == reinterpret_cast<uintptr_t>(stanch_resume) + 1) {
    registers.rip() = thread.take(registers[x86::kRsp]);
    thread.borrowed_slot = nullptr;
    run(context, 0, [&] { thread.calls->unwind_to(registers[x86::kRsp]); });
  } else if (info.si_code == Watchpoints::kSignalCode) {
    if (is_following() || our_extent().contains(pointer_at(registers.rip()))) return true;
    run(context, 0, [&] {
      count(Counter::kWatchpointHits);
      thread.steps_left = why::kShortBurst;
      find_calls(context);
      thread.native_store = address_of(info.si_addr);
    });
  } else if (info.si_code > 0 && (registers.flags() & x86::kTrapFlag) != 0) {
    registers.flags() &= ~x86::kTrapFlag;
    run(context, 0, [] {});
  } else {
    return false;
  }
  return true;
}

}  // namespace

void start() {
  definedness.construct();
  x86::allow_writable_stubs();
  signals::take_over(SIGSEGV, look_at_fault, signals::Urgency::kAlways);
  signals::take_over(SIGTRAP, look_at_trap, signals::Urgency::kAlways);
}

bool is_following() { return thread.steps_left != 0; }

void enter_runtime() {
  uintptr_t* slot = std::exchange(thread.borrowed_slot, nullptr);
  if (slot == nullptr || *slot != reinterpret_cast<uintptr_t>(stanch_resume)) return;
  // The entry stays: if this is a signal handler, the return may have been taken already.
  const auto* owed = std::ranges::find(thread.resumptions, address_of(slot + 1), &Resumption::stack_pointer);
  if (owed != thread.resumptions.end()) *slot = owed->address;
}

const CallStack* calls_at(StackFrame caller) {
  enter_runtime();
  const std::pair entry{caller.sp, caller.return_address()};
  return std::exchange(thread.entry, entry) == entry && is_following() ? thread.calls
                                                                       : unwound(entry.second, caller, true);
}

void follow(StackFrame caller, uint64_t steps) {
  if (steps == 0 && !is_following()) return;
  if (!signals::can_be_caught()) return void(thread.steps_left = 0);
  if (calls_at(caller) == nullptr) return;
  thread.steps_left = std::max(thread.steps_left, steps);
  thread.borrowed_slot = reinterpret_cast<uintptr_t*>(caller.sp);
  thread.expect(caller.sp + sizeof(void*),
                std::exchange(*thread.borrowed_slot, reinterpret_cast<uintptr_t>(stanch_resume)));
}

void forget_page_rights() { rights_are_stale = true; }

}  // namespace stanch::stepper
