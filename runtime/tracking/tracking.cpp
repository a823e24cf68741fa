#include "runtime/tracking/tracking.h"

#include "base/log.h"
#include "policies/aging/aging.h"
#include "policies/training/trainer.h"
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
    Symbols::find_helper();
    suppressions.construct().load(options.suppressions);
  }
  for (std::atomic<uint8_t>& entry : stanch_route_filter) entry.store(Routes::kSpecial, std::memory_order_relaxed);
  aging::require_keeper();
  on = true;
}

Allocation allocate(size_t size, size_t alignment, Frame caller) {
  const StackId stack =
      stacks.capture(this_thread.walker, caller, is_training() ? Stacks::kDeepest : Stacks::kUsualDepth);
  std::byte* object = nullptr;
  bool zeroed = false;
  {
    const Lock lock(tracked_mutex);
    const Placed placed = is_training() ? trainer->allocate(size, alignment, stack, this_thread.seat)
                                        : packed_heap.allocate(size, alignment, 0, stack);
    if (!placed.object) return {};
    object = placed.object.begin();
    zeroed = placed.zeroed;
  }
  // What an earlier object left there could look like pointers.
  if (!zeroed) std::memset(object, 0, size);
  return {object, true};
}

void free(void* object) {
  const Lock lock(tracked_mutex);
  const Tracked tracked = Tracked::at(object);
  if (!tracked.is_live() || tracked.begin() != object) return;
  is_training() ? trainer->free(tracked) : PackedHeap::release(tracked);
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
  trainer->hold_off(!for_credentials);
  for_credentials ? void(trainer->wires().start()) : trainer->wires().stop();
}

void stand_up() {
  if (!is_training()) return;
  const Lock lock(tracked_mutex);
  trainer->hold_off(false);
  trainer->wires().follow_credentials();
}

}  // namespace stanch::tracking
