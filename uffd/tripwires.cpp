#include "uffd/tripwires.h"

#include <poll.h>

#include "base/signals.h"
#include "uffd/gate.h"

namespace stanch {

using State = Wire::State;

int Tripwires::start() {
  if (thread_.started()) return 0;
  if (process_id_ != sys::process_id()) return EAGAIN;
  if (sys::is_forbidden(SYS_ioctl) || sys::is_forbidden(SYS_ppoll) || sys::is_forbidden(SYS_mremap)) return EPERM;
  if (!doorbell_.make()) return ENOMEM;
  started_ = 0;
  stopping_ = false;
  registered_ = 0;
  const auto body = [](void* self) { static_cast<Tripwires*>(self)->serve(); };
  if (const int error = thread_.start("stanch-trainer", Thread::Kind::kOwnDescriptors, body, this)) return error;
  while (started_.load() == 0) wait_while_equal(started_, 0);
  if (error_ != 0) thread_.join();
  return error_;
}

void Tripwires::stop() {
  if (!thread_.started()) return;
  restore_everything();
  ask([](Tripwires& self, const FaultChannel&) { self.stopping_ = true; });
  thread_.join();
}

void Tripwires::ask(Request request) {
  request_ = request;
  while (request_.load() != nullptr) doorbell_.ring();
}

bool Tripwires::cover(PageRange range) { return covered_.push_back(range); }

void Tripwires::uncover(PageRange range) {
  PageRange* place = std::ranges::find(covered_, range.begin, &PageRange::begin);
  if (place == covered_.end()) return;
  if (place < covered_.begin() + registered_) --registered_;
  std::copy(place + 1, covered_.end(), place);
  covered_.pop_back();
}

Tripwires::Arming Tripwires::arm(Wire& wire) {
  if (const int error = start()) return error == EAGAIN ? Arming::kNotNow : Arming::kFailed;
  if (registered_ != covered_.size()) {
    ask([](Tripwires& self, const FaultChannel& channel) {
      while (self.registered_ < self.covered_.size() && channel.trap_missing(self.covered_[self.registered_]))
        ++self.registered_;
    });
  }
  auto* copy = registered_ == covered_.size() ? static_cast<std::byte*>(arena::allocate(wire.used)) : nullptr;
  if (copy == nullptr) return Arming::kFailed;

  const BlockedSignals uninterrupted;
  mutex_.lock();
  // Counted first, so that a thread that closes the gate now goes on to wait for this wire.
  ++armed_count_;
  const bool is_forking = gate::is_closed();
  // The move is atomic, so a store by another thread lands either in the copy or after the fault.
  const sys::Result moved = is_forking ? sys::Result::failure(EAGAIN)
                                       : sys::call(SYS_mremap, wire.range.begin, wire.range.size, wire.range.size,
                                                   MREMAP_MAYMOVE | MREMAP_DONTUNMAP, nullptr);
  const Mapping aside(moved.pointer(), wire.range.size);
  if (aside) {
    wire.copy = static_cast<std::byte*>(std::memcpy(copy, aside.page(0), wire.used));
    wire.state = State::kArmed;
    armed_.insert(wire);
  } else {
    --armed_count_;
  }
  mutex_.unlock();
  if (!aside) arena::release(copy, wire.used);
  return aside ? Arming::kDone : is_forking ? Arming::kNotNow : Arming::kFailed;
}

bool Tripwires::drop(Wire& wire) {
  if (wire.copy == nullptr) return true;
  State was{};
  {
    const BlockedSignals uninterrupted;
    const Lock lock(mutex_);
    was = std::exchange(wire.state, State::kIdle);
    if (was == State::kArmed) {
      armed_.erase(armed_.iterator_to(wire));
      --armed_count_;
    } else {
      tripped_.erase(tripped_.iterator_to(wire));
    }
  }
  arena::release(std::exchange(wire.copy, nullptr), wire.used);
  return was != State::kArmed;
}

Wire* Tripwires::take_tripped() {
  Wire* wire = nullptr;
  {
    const BlockedSignals uninterrupted;
    const Lock lock(mutex_);
    if (!tripped_.empty()) wire = &tripped_.front();
    any_tripped_ = tripped_.size() > 1;
  }
  if (wire != nullptr) drop(*wire);
  return wire;
}

void Tripwires::restore_everything() {
  while (armed_count_.load() != 0 && thread_.started()) {
    must_restore_ = true;
    doorbell_.ring();
  }
}

void Tripwires::follow_credentials() {
  if (!thread_.started()) return;
  user_and_group_ = {sys::call(SYS_getuid).value, sys::call(SYS_getgid).value};
  if (user_and_group_.first <= 0) return;
  ask([](Tripwires& self, const FaultChannel&) {
    const auto [user, group] = self.user_and_group_;
    sys::call(SYS_setgroups, 0, nullptr);
    sys::call(SYS_setresgid, group, group, group);
    sys::call(SYS_setresuid, user, user, user);
  });
}

void Tripwires::reset_in_child() {
  process_id_ = sys::process_id();
  thread_.forget();
  doorbell_.reset_in_child();
  new (&mutex_) Mutex(LockRank::kFaults);
}

void Tripwires::serve() {
  const Descriptor uffd = Userfaultfd::open_exact();
  const FaultChannel channel(uffd.get());
  error_ = uffd ? channel.trap_missing(doorbell_.range()).error() : uffd.error();
  const bool failed = error_ != 0;
  started_ = 1;
  wake(started_);
  while (!failed && !stopping_) {
    pollfd source{uffd.get(), POLLIN, 0};
    if (!sys::poll({&source, 1}, -1)) sleep_for(100us);
    if (uffd_msg message; channel.read(message)) answer(channel, pointer_at(message.arg.pagefault.address));
  }
}

void Tripwires::answer(const FaultChannel& channel, std::byte* address) {
  const PageRange page = PageRange::covering(address, 1);
  const Lock lock(mutex_);
  if (doorbell_.range().contains(address)) {
    if (must_restore_.exchange(false)) {
      while (!armed_.empty()) restore(channel, *armed_.begin());
    }
    if (const Request request = request_.load()) {
      request(*this, channel);
      request_ = nullptr;
    }
  } else if (const auto after = armed_.upper_bound(address);
             after != armed_.begin() && std::prev(after)->range.contains(address)) {
    Wire& wire = *std::prev(after);
    const uint64_t clock = wire.clock->load(std::memory_order_relaxed);
    restore(channel, wire);
    wire.touched = address;
    wire.touched_at = clock;
    return channel.wake(wire.range);
  }
  if (!channel.zero_page(page.begin)) channel.wake(page);
}

void Tripwires::restore(const FaultChannel& channel, Wire& wire) {
  const size_t whole = round_down(wire.used, kPageSize);
  channel.fill({wire.range.begin, whole}, wire.copy);
  if (whole != wire.used) {
    std::array<std::byte, kPageSize> last{};
    std::memcpy(last.data(), wire.copy + whole, wire.used - whole);
    channel.fill({wire.range.begin + whole, kPageSize}, last.data());
  }
  armed_.erase(armed_.iterator_to(wire));
  wire.state = State::kTripped;
  wire.touched = nullptr;
  tripped_.push_back(wire);
  any_tripped_.store(true, std::memory_order_release);
  --armed_count_;
}

}  // namespace stanch
