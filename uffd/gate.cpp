#include "uffd/gate.h"

#include "base/child_reset.h"
#include "base/futex.h"
#include "base/lock_order.h"

namespace stanch::gate {
namespace {

constexpr uint32_t kKeeperInside = 1;
constexpr uint32_t kOneClosing = 2;

constinit FutexWord state{0};

}  // namespace

void close() {
  for (uint32_t seen = state.fetch_add(kOneClosing) + kOneClosing; (seen & kKeeperInside) != 0; seen = state.load()) {
    wait_while_equal(state, seen);
  }
}

void open() { state.fetch_sub(kOneClosing); }

namespace {

void reset_gate_in_child() { state.store(0); }
STANCH_RESET_IN_CHILD constexpr ChildReset kResetGate{reset_gate_in_child};

}  // namespace

// Sequentially consistent: a caller sets its mark and then asks, while a closer closes and then looks for marks.
bool is_closed() { return state.load() >= kOneClosing; }

Pass::Pass() {
  uint32_t open = 0;
  granted_ = state.compare_exchange_strong(open, kKeeperInside);
  if (granted_) lock_order::note_taken(LockRank::kGate);
}

Pass::~Pass() {
  if (!granted_) return;
  lock_order::note_released(LockRank::kGate);
  if (state.fetch_sub(kKeeperInside) != kKeeperInside) wake(state);
}

}  // namespace stanch::gate
