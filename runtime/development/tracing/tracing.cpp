#include "runtime/development/tracing/tracing.h"

#include <sys/auxv.h>

#include "base/child_reset.h"
#include "base/counters.h"
#include "base/log.h"
#include "base/options.h"
#include "policies/development/tracing/system_calls.h"
#include "policies/tracked/pieces.h"
#include "policies/tracked/traced_space.h"
#include "policies/x86/zydis.h"
#include "runtime/development/tracing/accesses.h"
#include "runtime/development/tracing/selection.h"
#include "runtime/development/tracing/stepper.h"
#include "runtime/development/tracing/trace_writer.h"
#include "runtime/development/tracing/why.h"
#include "runtime/guard/guard.h"
#include "runtime/loader/loaded_objects.h"
#include "runtime/process/process.h"
#include "runtime/profile/builds.h"
#include "runtime/signals/actions.h"
#include "runtime/stacks/stacks.h"

namespace stanch::tracing {
namespace {

using trace::Tag;
using Address = TraceWriter::Address;

/// Each takes a page of bytes and a page of states, for good.
constexpr uint64_t kMostCheckedObjects = 50'000;
constexpr size_t kSmallestStack = 16 * kKiB;

constinit bool has_given_up = false;

bool is_writing() { return on && options.mode == Mode::kTrace; }
bool is_explaining() { return on && options.mode == Mode::kWhy; }

bool wants(StackId site, size_t size) {
  if (is_explaining()) return why::wants_sample(site, size);
  if (is_writing()) return !trace_writer->is_over() && selection->includes(site);
  static constinit unsigned asked = 0;
  if (++asked % 16 == 0) accesses::budget().advance();
  return counter(Counter::kTracedObjects) < kMostCheckedObjects && accesses::budget().percent_used() < 100 &&
         selection->includes(site);
}

void set_states(Tracked object, ByteState state) {
  if (options.uninit && !object.slab->is_released)
    std::ranges::fill(traced_space.states(address_of(object.begin()), object.record->size), state);
}

void remove(Piece& piece, StackFrame caller) {
  if (is_writing())
    trace_writer->record(Tag::kUndeclare, stacks.capture(this_thread.walker, caller, 4), Address{piece.begin});
  if (is_explaining()) why::freeing(piece.begin, piece.record.size, piece.record.stack, piece.record.note, caller);
  pieces->remove(piece);
  if (on) stepper::enter_runtime();
}

void remove_pieces_in(uintptr_t begin, size_t size, StackFrame caller) {
  while (Piece* piece = Pieces::any ? pieces->first_in(begin, begin + std::max<size_t>(size, 1)) : nullptr)
    remove(*piece, caller);
}

}  // namespace

bool start() {
  const auto refuse = [](const auto&... reason) {
    log::write(Line("nothing is traced: ", reason...).view());
    return false;
  };
  if (options.mode != Mode::kCheck && options.trace.empty()) return refuse("there is no RUNTIME_TRACE=FILE");
  if (!x86::zydis) return refuse(STANCH_ZYDIS_NAME " is missing");
  if (!traced_space.create()) return refuse("there is no room for its addresses");
  const PageRange libc = modules.locate(reinterpret_cast<uintptr_t>(&getauxval) + 1).module()->range;
  // Also if the next step fails, for the filters that an exec has passed on.
  signals::take_over(SIGSYS, accesses::look_at_system_call, signals::Urgency::kAlways);
  if (const int error = traced_calls::install_filter(libc, our_extent()))
    return refuse("a seccomp filter is needed for system calls: ", Errno{error});
  profile::note_parent();
  modules.note_all();
  selection.construct();
  accesses::start();
  why::start();
  if (options.mode == Mode::kTrace) trace_writer.construct(sys::process_id());
  stepper::start();
  return on = true;
}

namespace {

void reset_tracing_in_child() {
  if (on) accesses::start();
  if (is_writing()) trace_writer->reset_in_child();
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetTracing{reset_tracing_in_child};

}  // namespace

void flush() {
  if (!is_writing()) return;
  const Lock lock(tracked_mutex);
  trace_writer->flush();
}

void finish() {
  if (!on) return;
  const Lock lock(tracked_mutex);
  if (is_writing()) trace_writer->end(trace::Ending::kExited);
  if (!process::was_forked()) selection->complain_of_unused();
}

Allocation allocate(size_t size, size_t alignment, Family family, StackFrame caller) {
  stepper::enter_runtime();
  const StackId site =
      stacks.capture(this_thread.walker, caller, is_explaining() ? Stacks::kTemplateDepth : Stacks::kUsualDepth);
  Placed placed;
  {
    const Lock lock(tracked_mutex);
    // What is large and aligned to a page may be a thread's stack.
    const bool may_trap = !has_given_up && (alignment < kPageSize || size < kSmallestStack);
    if (may_trap && wants(site, size) && signals::can_be_caught())
      placed = traced_space.allocate(size, alignment, site, is_writing());
    const bool is_traced = static_cast<bool>(placed.object);
    if (!is_traced && options.mode != Mode::kCheck) placed = packed_heap.allocate(size, alignment, 0, site);
    if (!placed.object) return {};
    const uintptr_t begin = address_of(placed.object.begin());
    placed.object.record->family = family;
    if (is_traced) {
      count(Counter::kTracedObjects);
      set_states(placed.object, ByteState::kUninitialised);
    }
    if (is_traced && is_writing()) {
      trace_writer->note_thread(address_of(&this_thread));
      trace_writer->record(Tag::kAllocate, site, Address{begin}, size);
    }
    if (is_explaining()) why::allocated(begin, size, site, is_traced ? &placed.object.record->note : nullptr, caller);
  }
  return placed.cleared();
}

bool free(void* pointer, Family family, StackFrame caller) {
  const uintptr_t begin = address_of(pointer);
  std::optional<Incident> misuse;
  {
    const Lock lock(tracked_mutex);
    const Tracked object = Tracked::at(pointer);
    const bool is_sound = object.is_live() && object.begin() == pointer;
    if (is_sound) remove_pieces_in(begin, object.record->size, caller);
    const bool is_traced = traced_space.contains(begin);
    if (options.mode == Mode::kCheck && !is_traced) return false;
    misuse = Incident::of_free(object, pointer, family);
    if (is_sound && is_explaining())
      why::freeing(begin, object.record->size, object.record->stack, is_traced ? object.record->note : 0, caller);
    if (is_sound && !is_traced) PackedHeap::release(object);
    if (is_sound && is_traced) {
      const StackId stack = is_explaining()
                                ? StackId::kNone
                                : stacks.capture(this_thread.walker, caller, is_writing() ? 4 : Stacks::kUsualDepth);
      if (is_writing()) trace_writer->record(Tag::kFree, stack, Address{begin});
      set_states(object, ByteState::kUnallocated);
      object.record->note = static_cast<uint32_t>(stack);
      traced_space.free(object);
    }
    why::search_if_needed();
  }
  if (misuse && options.mode == Mode::kCheck) guard::report(*misuse, caller);
  return true;
}

void copy(void* to, const void* from, size_t size) {
  const Lock lock(tracked_mutex);
  const uintptr_t target = address_of(to);
  const uintptr_t source = address_of(from);
  std::memmove(traced_space.contents(target), traced_space.contents(source), size);
  if (options.uninit && traced_space.contains(target)) {
    const std::span states = traced_space.states(target, size);
    traced_space.traps(source) ? void(std::ranges::copy(traced_space.states(source, size), states.begin()))
                               : void(std::ranges::fill(states, ByteState::kInitialised));
  }
  if (is_explaining()) why::copied(target, size);
  if (!is_writing() || !traced_space.traps(target)) return;
  traced_space.traps(source)
      ? trace_writer->record(Tag::kMove, Address{source}, Address{target}, size)
      : trace_writer->store(Tracked::at(to).record->stack, target, {traced_space.contents(target), size});
}

void note_zeroed(const void* object) {
  if (traced_space.contains(address_of(object))) set_states(Tracked::at(object), ByteState::kInitialised);
}

void declare(uintptr_t begin, size_t size, StackFrame caller) {
  const StackId site = stacks.capture(this_thread.walker, caller, Stacks::kUsualDepth);
  const Lock lock(tracked_mutex);
  remove_pieces_in(begin, size, caller);
  Piece* piece = pieces->add(begin, size, site);
  if (piece == nullptr) return;
  if (options.uninit && traced_space.traps(begin))
    std::ranges::replace(traced_space.states(begin, size), ByteState::kInitialised, ByteState::kUninitialised);
  if (is_writing()) trace_writer->record(Tag::kDeclare, site, Address{begin}, size);
  if (is_explaining())
    why::allocated(begin, size, site, why::wants_sample(site, size) ? &piece->record.note : nullptr, caller);
}

void undeclare(uintptr_t begin, StackFrame caller) {
  const Lock lock(tracked_mutex);
  Piece* piece = pieces->first_in(begin, begin + 1);
  if (piece == nullptr || piece->begin != begin) return;
  remove(*piece, caller);
  if (is_explaining()) stepper::follow(caller, 0);
}

void mark(std::string_view name) {
  const Lock lock(tracked_mutex);
  if (is_writing()) trace_writer->record(Tag::kMark, name);
}

void release(const void* start, size_t size) {
  if (!on || !traced_space.traps(address_of(start))) return;
  const Inside inside;
  if (!inside) return;
  const Lock lock(tracked_mutex);
  traced_space.release(PageRange::covering(start, std::max<size_t>(size, 1)));
}

void give_up(std::string_view reason) {
  const Inside inside;
  if (!on || !inside) return;
  const Lock lock(tracked_mutex);
  if (std::exchange(has_given_up, true)) return;
  log::write(Line("tracing ends here: the program uses ", reason, ", whose thread blocks every signal").view());
  traced_space.release_all();
  if (is_writing()) trace_writer->end(trace::Ending::kAtLimit);
}

void* place_for_stack(void* stack) {
  return traced_space.contains(address_of(stack)) ? traced_space.mirror_of(address_of(stack)) : stack;
}

}  // namespace stanch::tracing
