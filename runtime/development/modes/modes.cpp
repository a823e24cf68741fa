#include "runtime/development/modes/modes.h"

#include "base/log.h"
#include "base/options.h"
#include "policies/development/training/trainer.h"
#include "policies/keeper/keeper_thread.h"
#include "policies/tracked/pieces.h"
#include "runtime/development/modes/check.h"
#include "runtime/development/modes/ending.h"
#include "runtime/development/tracing/stepper.h"
#include "runtime/development/tracing/tracing.h"
#include "runtime/development/training/checkpoints.h"
#include "runtime/development/training/training.h"
#include "runtime/guard/guard.h"
#include "runtime/loader/loaded_objects.h"
#include "runtime/process/mode_hooks.h"
#include "runtime/process/process.h"
#include "runtime/process/thread_state.h"
#include "runtime/sites/routes.h"
#include "runtime/stacks/stacks.h"
#include "runtime/stacks/suppressions.h"
#include "runtime/stacks/symbols.h"

namespace stanch::modes {
namespace {

using Event = ModeHooks::Event;

/// The frame of the host's call into the runtime.
StackFrame hosts_frame(StackFrame frame) {
  this_thread.walker.visit_frames(frame, [&](const Step& step, StackFrame at) {
    frame = at;
    return our_extent().contains(pointer_at(step.return_address));
  });
  return frame;
}

Allocation allocate(size_t size, size_t alignment, Family family, StackFrame caller) {
  if (tracing::on) {
    const Allocation traced = tracing::allocate(size, alignment, family, caller);
    if (traced.object != nullptr || options.mode != Mode::kCheck) return traced;
  }
  if (!training::is_on()) return guard::allocate(size, alignment, family, caller, Checker::Guard::kIfAffordable);
  const StackId stack = stacks.capture_whole(this_thread.walker, caller, this_thread.thread_slot);
  tracked_mutex.lock();
  const Placed placed = trainer->allocate(size, alignment, stack, this_thread.thread_slot);
  tracked_mutex.unlock();
  return placed.cleared();
}

void free(void* object, Family family, StackFrame caller) {
  if (tracing::on || Pieces::any) {
    if (tracing::on) stepper::enter_runtime();
    const StackFrame frame = hosts_frame(caller);
    if (tracing::on && options.mode == Mode::kWhy) ending::before_free(object, frame);
    if (tracing::free(object, family, frame)) return;
  }
  if (!training::is_on()) return guard::free(object, family, caller);
  const Lock lock(tracked_mutex);
  if (const Tracked tracked = Tracked::at(object); tracked.is_live() && tracked.begin() == object)
    trainer->free(tracked);
}

void copy(void* to, const void* from, size_t size) {
  if (const Inside inside; inside && training::is_on()) {
    const Lock lock(tracked_mutex);
    if (const Tracked tracked = Tracked::at(from); tracked.is_live()) trainer->note_touch(tracked);
  }
  if (const Inside inside; inside && tracing::on) return tracing::copy(to, from, size);
  std::memcpy(to, from, size);
}

/// Where only credentials change, training's thread stays and follows them, since it could not get a userfaultfd again.
void notify_training(Event event) {
  Tripwires& wires = trainer->wires();
  if (event == Event::kCopyingMemory) return wires.restore_everything();
  if (event == Event::kChangingPageRights || event == Event::kUnsignallableThread || event == Event::kExec) return;
  const Lock lock(tracked_mutex);
  if (event == Event::kSlabsExempted) wires.restore_everything();
  if (event == Event::kThreadsStopping) trainer->hold_off();
  if (event == Event::kThreadsStarting) trainer->go_on();
  if (event == Event::kCredentialsChanging) wires.start();
  if (event == Event::kCredentialsChanged) wires.follow_credentials();
}

void notify(Event event) {
  if (training::is_on()) notify_training(event);
  if (event == Event::kChangingPageRights) stepper::forget_page_rights();
  if (event == Event::kUnsignallableThread) tracing::give_up("a SIGEV_THREAD timer");
  if (event == Event::kExec) ending::before_exec();
}

int prepare_for_scan() {
  const int thread = training::is_on() ? trainer->wires().thread_id() : 0;
  if (thread != 0) trainer->collect();
  return thread;
}

}  // namespace

bool start() {
  if (options.mode == Mode::kTrain && !training::start()) return false;
  if (options.mode == Mode::kCheck) check::start();
  if (options.mode != Mode::kTrain) {
    pieces.construct();
    log::keep_stderr();
    Symbols::find_helper();
    suppressions.construct().load(options.suppressions);
  }
  const bool only_traces = options.mode == Mode::kTrace || options.mode == Mode::kWhy;
  options.uninit = options.uninit && options.mode == Mode::kCheck;
  if ((only_traces || options.uninit) && !tracing::start() && only_traces) return false;
  for (std::atomic<uint8_t>& entry : stanch_route_filter) entry.store(Routes::kSpecial, std::memory_order_relaxed);
  keeper_thread::require_keeper();
  mode_hooks = {.tracks_objects = true,
                .allocate = allocate,
                .free = free,
                .note_zeroed = tracing::note_zeroed,
                .copy = copy,
                .traps_accesses = tracing::on,
                .stop_trapping = tracing::release,
                .place_stack = tracing::place_for_stack,
                .notify = notify,
                .prepare_for_scan = prepare_for_scan,
                .end = ending::end};
  return true;
}

void accompany(keeper_thread::Moment moment) {
  if (training::is_on()) training::accompany(moment);
  if (moment == keeper_thread::Moment::kTick) tracing::flush();
}

}  // namespace stanch::modes
