#include "uffd/parking/monitor.h"

#include <poll.h>

namespace stanch {
namespace {

// Host threads share no descriptor with the monitor, so they call it by faulting on this page. A thread may be about
// to ring when the monitor stops, so the page is never unmapped.
constinit std::atomic<std::byte*> doorbell_page{nullptr};

PageRange doorbell() { return {doorbell_page.load(), kPageSize}; }

bool make_doorbell() {
  if (doorbell_page.load() != nullptr) return true;
  // Were it inherited, every fork would wait for the monitor to read an event.
  Mapping page = Mapping::anonymous(kPageSize);
  if (!page || !sys::advise(page.range(), MADV_DONTFORK) || !sys::advise(page.range(), MADV_DONTNEED_LOCKED))
    return false;
  doorbell_page = page.release().begin;
  return true;
}

void ring() {
  sys::raw(SYS_madvise, sys::word(doorbell().begin), kPageSize, MADV_DONTNEED_LOCKED);
  (void)*static_cast<volatile std::byte*>(doorbell().begin);
}

}  // namespace

Monitor::Monitor(Userfaultfd uffd) : parking_(std::move(uffd)) {
  error_ = make_doorbell() ? FaultChannel(parking_.descriptor()).trap_missing(doorbell()).error() : ENOMEM;
  if (error_ != 0) return;
  error_ = thread_.start(
      "stanch-monitor", Thread::Descriptors::kShared,
      [](void* self) { static_cast<Monitor*>(self)->serve_until_stopped(); }, this);
}

Monitor::~Monitor() {
  stopping_ = true;
  while (thread_.started() && !thread_.finished()) {
    ring();
    sleep_for(20us);
  }
  thread_.join();
}

void Monitor::restore_everything() {
  while (Parking::any()) ring();
}

void Monitor::reset_in_child() {
  doorbell_page = nullptr;
  Parking::reset_in_child();
}

void Monitor::serve_until_stopped() {
  const FaultChannel channel(parking_.descriptor());
  for (;;) {
    std::array<pollfd, 2> sources{{{parking_.descriptor(), POLLIN, 0}, {parking_.fork_brake_descriptor(), POLLIN, 0}}};
    if (!sys::call(SYS_poll, sources.data(), sources.size(), -1)) sleep_for(100us);
    if (!parking_.serve(doorbell().begin)) continue;
    const bool last_ring = stopping_;
    if (last_ring && channel.unregister(doorbell())) return;
    if (!channel.zero_page(doorbell().begin)) channel.wake(doorbell());
  }
}

}  // namespace stanch
