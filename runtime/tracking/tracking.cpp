#include "runtime/tracking/tracking.h"

#include "base/log.h"
#include "policies/aging/aging.h"
#include "policies/training/trainer.h"
#include "runtime/faults/guarding.h"
#include "runtime/report/suppressions.h"
#include "runtime/report/symbols.h"
#include "runtime/sites/routes.h"
#include "runtime/sites/stacks.h"
#include "runtime/thread_state.h"
#include "runtime/tracking/training.h"

namespace stanch::tracking {
namespace {

bool is_training() { return is_on() && options.mode == Mode::kTrain; }

}  // namespace

void start() {
  if (options.mode == Mode::kTrain && !training::start()) return;
  if (options.mode == Mode::kCheck) {
    log::keep_stderr();
    heap_range.screened = SIZE_MAX;
    Symbols::find_helper();
    suppressions.construct().load(options.suppressions);
  }
  for (std::atomic<uint8_t>& entry : stanch_route_filter) entry.store(Routes::kSpecial, std::memory_order_relaxed);
  aging::require_keeper();
  on = true;
}

Allocation allocate(size_t size, size_t alignment, Family family, Frame caller) {
  if (!is_training()) return guarding::allocate(size, alignment, family, caller, Checker::Guard::kIfAffordable);
  const StackId stack = stacks.capture(this_thread.walker, caller, Stacks::kDeepest);
  tracked_mutex.lock();
  const Placed placed = trainer->allocate(size, alignment, stack, this_thread.seat);
  tracked_mutex.unlock();
  return placed.cleared();
}

void free(void* object, Family family, Frame caller) {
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
