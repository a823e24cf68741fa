#include "uffd/parking/monitor.h"

#include <poll.h>

#include "base/child_reset.h"
#include "uffd/doorbell.h"

namespace stanch {
namespace {

constinit Doorbell doorbell;

}  // namespace

Monitor::Monitor(Userfaultfd uffd) : parking_(std::move(uffd)) {
  error_ = doorbell.make() ? FaultChannel(parking_.descriptor()).trap_missing(doorbell.range()).error() : ENOMEM;
  if (error_ != 0) return;
  error_ = thread_.start(
      "stanch-monitor", Thread::Descriptors::kShared,
      [](void* self) { static_cast<Monitor*>(self)->serve_until_stopped(); }, this);
}

Monitor::~Monitor() {
  stopping_ = true;
  while (thread_.started() && !thread_.finished()) {
    doorbell.ring();
    sleep_for(20us);
  }
  thread_.join();
}

void Monitor::restore_everything() {
  while (Parking::any()) doorbell.ring();
}

void Monitor::reset_in_child() {
  doorbell.reset_in_child();
  Parking::reset_in_child();
}

void Monitor::serve_until_stopped() {
  const FaultChannel channel(parking_.descriptor());
  for (;;) {
    std::array<pollfd, 2> sources{{{parking_.descriptor(), POLLIN, 0}, {parking_.fork_brake_descriptor(), POLLIN, 0}}};
    if (!sys::call(SYS_poll, sources.data(), sources.size(), -1)) sleep_for(100us);
    if (!parking_.serve(doorbell.range().begin)) continue;
    const bool last_ring = stopping_;
    if (last_ring && channel.unregister(doorbell.range())) return;
    if (!channel.zero_page(doorbell.range().begin)) channel.wake(doorbell.range());
  }
}

STANCH_RESET_IN_CHILD constexpr ChildReset kResetMonitor{Monitor::reset_in_child};

}  // namespace stanch
