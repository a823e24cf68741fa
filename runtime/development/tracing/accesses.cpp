#include "runtime/development/tracing/accesses.h"

#include <sys/auxv.h>

#include "base/counters.h"
#include "base/options.h"
#include "base/signals.h"
#include "policies/development/tracing/system_calls.h"
#include "policies/tracked/traced_space.h"
#include "runtime/development/tracing/teardown.h"
#include "runtime/development/tracing/trace_writer.h"
#include "runtime/development/tracing/why.h"
#include "runtime/process/process.h"
#include "runtime/stacks/stacks.h"

namespace stanch::accesses {
namespace {

using trace::Tag;

constinit Immortal<TimeBudget> time_budget;

/// Deep enough to get out of memcpy, or of a small template.
StackId place_of(const mcontext_t& context) { return stacks.capture_interrupted(this_thread.walker, context, 6); }

void note_use(uintptr_t address, const mcontext_t& context) {
  Sample* sample = why::follower().sample_at(address);
  if (sample == nullptr) return;
  if (std::exchange(sample->used_at, why::teardown::time()) != why::teardown::time())
    sample->earlier_use = sample->last_use;
  sample->last_use = stacks.capture_interrupted(this_thread.walker, context, Stacks::kTemplateDepth);
}

template <class Body>
void under_lock(Body body) {
  const BlockedSignals uninterrupted;
  const Inside inside;
  if (!inside) return;
  const Lock lock(tracked_mutex);
  body();
}

void before_call(uintptr_t address, void* context) {
  under_lock([&] {
    const Tracked object = Tracked::at(pointer_at(address));
    if (object) ++object.slab->calls_under_way;
    if (object.is_live()) note_load(address, 1, *static_cast<mcontext_t*>(context));
  });
}

void after_call(uintptr_t address, size_t written, void* context) {
  under_lock([&] {
    const Tracked object = Tracked::at(pointer_at(address));
    if (object && object.slab->calls_under_way != 0) --object.slab->calls_under_way;
    if (!object.is_live() || address - address_of(object.begin()) >= object.record->size || written == 0) return;
    const size_t size = std::min(written, address_of(object.end()) - address);
    if (object.slab->was_released_under_calls) return traced_space.catch_up(address, size);
    if (options.uninit) std::ranges::fill(traced_space.states(address, size), ByteState::kInitialised);
    note_store(address, {traced_space.contents(address), size}, *static_cast<mcontext_t*>(context));
  });
}

}  // namespace

TimeBudget& budget() { return *time_budget; }

void start() {
  options.mode == Mode::kWhy     ? time_budget.construct(now(), process::was_forked() ? 300ms : 700ms, 35)
  : options.mode == Mode::kCheck ? time_budget.construct(TimeBudget::by_processor_time(300ms, 50))
                                 : time_budget.construct(now(), 3s, 400);
}

bool is_in_libc(uintptr_t instruction) {
  static constinit std::array<PageRange, 2> ranges{};
  if (ranges[0].size == 0) {
    ranges[0] = modules.locate(reinterpret_cast<uintptr_t>(&getauxval) + 1).module()->range;
    if (const Module* loader = modules.locate(getauxval(AT_BASE) + 1).module()) ranges[1] = loader->range;
  }
  return ranges[0].contains(pointer_at(instruction)) || ranges[1].contains(pointer_at(instruction));
}

void note_load(uintptr_t address, size_t size, const mcontext_t& context) {
  if (options.mode == Mode::kWhy) note_use(address, context);
  if (options.mode != Mode::kTrace) return;
  trace_writer->note_thread(address_of(&this_thread));
  trace_writer->record(Tag::kLoad, place_of(context), TraceWriter::Address{address}, size);
}

void note_store(uintptr_t address, std::span<const std::byte> bytes, const mcontext_t& context) {
  if (options.mode == Mode::kWhy) note_use(address, context);
  if (options.mode != Mode::kTrace) return;
  trace_writer->note_thread(address_of(&this_thread));
  trace_writer->store(place_of(context), address, bytes);
}

void note_trap(uintptr_t address) {
  const Tracked object = Tracked::at(pointer_at(address));
  if (!object || object.slab->calls_under_way != 0) return;
  const uint32_t traps = ++object.slab->traps;
  const unsigned used = budget().percent_used();
  const bool goes_on = options.mode == Mode::kTrace ? !trace_writer->is_over()
                       : options.mode == Mode::kWhy ? why::can_afford_traps(object.record->stack, traps)
                                                    : traps <= (used < 100   ? 5000
                                                                : used < 130 ? 200
                                                                             : 0);
  if (!goes_on) traced_space.release(*object.slab);
}

bool look_at_system_call(int /*signal*/, const siginfo_t& info, ucontext_t& context, bool /*host_has_handler*/) {
  if (info.si_code <= 0 || info.si_errno != traced_calls::kMark) return false;
  const x86::Registers registers(context.uc_mcontext);
  sys::Arguments arguments;
  std::ranges::transform(std::array{x86::kRdi, x86::kRsi, x86::kRdx, x86::kR10, x86::kR8, x86::kR9}, arguments.begin(),
                         [&](x86::Register name) { return static_cast<long>(registers[name]); });
  count(Counter::kTracedCalls);
  // The call may block, be interrupted, or change the mask, as it would have.
  sys::raw(SYS_rt_sigprocmask, SIG_SETMASK, sys::word(&context.uc_sigmask), 0, sizeof(SignalSet));
  registers[x86::kRax] = static_cast<uint64_t>(
      traced_calls::make(info.si_syscall, arguments, {before_call, after_call, &context.uc_mcontext}));
  sys::raw(SYS_rt_sigprocmask, SIG_SETMASK, 0, sys::word(&context.uc_sigmask), sizeof(SignalSet));
  return true;
}

}  // namespace stanch::accesses
