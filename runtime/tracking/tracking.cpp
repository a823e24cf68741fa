#include "runtime/tracking/tracking.h"

#include "base/log.h"
#include "base/options.h"
#include "policies/aging/aging.h"
#include "policies/tracked/pieces.h"
#include "policies/training/trainer.h"
#include "runtime/faults/guarding.h"
#include "runtime/loaded_objects.h"
#include "runtime/report/suppressions.h"
#include "runtime/report/symbols.h"
#include "runtime/sites/routes.h"
#include "runtime/sites/stacks.h"
#include "runtime/thread_state.h"
#include "runtime/tracing/stepper.h"
#include "runtime/tracing/tracing.h"
#include "runtime/tracking/training.h"

namespace stanch::tracking {
namespace {

/// The frame of the host's call into the runtime.
Frame hosts_frame(Frame frame) {
  this_thread.walker.visit_frames(frame, [&](const Step& step, Frame at) {
    frame = at;
    return our_extent().contains(pointer_at(step.return_address));
  });
  return frame;
}

bool is_training() { return is_on() && options.mode == Mode::kTrain; }

}  // namespace

void start() {
  if (options.mode == Mode::kTrain && !training::start()) return;
  if (options.mode == Mode::kCheck) heap_range.screened = SIZE_MAX;
  if (options.mode != Mode::kTrain) {
    pieces.construct();
    log::keep_stderr();
    Symbols::find_helper();
    suppressions.construct().load(options.suppressions);
  }
  const bool only_traces = options.mode == Mode::kTrace || options.mode == Mode::kWhy;
  options.uninit = options.uninit && options.mode == Mode::kCheck;
  if ((only_traces || options.uninit) && !tracing::start() && only_traces) return;
  for (std::atomic<uint8_t>& entry : stanch_route_filter) entry.store(Routes::kSpecial, std::memory_order_relaxed);
  aging::require_keeper();
  on = true;
}

Allocation allocate(size_t size, size_t alignment, Family family, Frame caller) {
  if (tracing::on) {
    const Allocation traced = tracing::allocate(size, alignment, family, caller);
    if (traced.object != nullptr || options.mode != Mode::kCheck) return traced;
  }
  if (!is_training()) return guarding::allocate(size, alignment, family, caller, Checker::Guard::kIfAffordable);
  const StackId stack = stacks.capture(this_thread.walker, caller, Stacks::kDeepest);
  tracked_mutex.lock();
  const Placed placed = trainer->allocate(size, alignment, stack, this_thread.seat);
  tracked_mutex.unlock();
  return placed.cleared();
}

void free(void* object, Family family, Frame caller) {
  if (tracing::on || Pieces::any) {
    if (tracing::on) stepper::enter_runtime();
    if (tracing::free(object, family, hosts_frame(caller))) return;
  }
  if (!is_training()) return guarding::free(object, family, caller);
  const Lock lock(tracked_mutex);
  if (const Tracked tracked = Tracked::at(object); tracked.is_live() && tracked.begin() == object)
    trainer->free(tracked);
}

void note_copy(const void* object) {
  if (!is_training()) return;
  const Lock lock(tracked_mutex);
  if (const Tracked tracked = Tracked::at(object); tracked.is_live()) trainer->note_touch(tracked);
}

int thread_id() { return is_training() ? trainer->wires().thread_id() : 0; }

void restore_everything() {
  if (is_training()) trainer->wires().restore_everything();
}

void reset_in_child() {
  if (is_training()) training::reset_in_child();
  tracing::reset_in_child();
}

void stand_down(bool for_credentials) {
  if (!is_training()) return;
  const Lock lock(tracked_mutex);
  for_credentials ? void(trainer->wires().start()) : trainer->hold_off();
}

void stand_up(bool for_credentials) {
  if (!is_training()) return;
  const Lock lock(tracked_mutex);
  for_credentials ? trainer->wires().follow_credentials() : trainer->go_on();
}

void leave_in_place() {
  if (!is_training()) return;
  const Lock lock(tracked_mutex);
  restore_everything();
}

}  // namespace stanch::tracking
