// Tripwires: pages whose next touch, a system call's too, is noted with its exact address. Training uses them to see
// when an old object is touched.
//
// Unlike parking, arming happens at a chosen allocation, so the host's thread does it, with no descriptor: it moves the
// pages aside, and keeps a copy of the bytes that matter. A thread of ours holds the userfaultfd and puts them back.
// Calls come from one host thread at a time, unless they say otherwise.
#pragma once

#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>

#include "base/mutex.h"
#include "base/thread.h"
#include "base/vector.h"
#include "uffd/doorbell.h"
#include "uffd/parking/fault_channel.h"

namespace stanch {

struct Wire : boost::intrusive::set_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>>,
              boost::intrusive::list_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>> {
  enum class State : uint8_t { kIdle, kArmed, kTripped };

  PageRange range;
  size_t used = 0;  ///< Bytes past these come back as zeros.
  const std::atomic<uint64_t>* clock = nullptr;

  State state = State::kIdle;
  std::byte* copy = nullptr;
  /// The address that faulted, or null if the pages were restored for a fork.
  const std::byte* touched = nullptr;
  uint64_t touched_at = 0;  ///< The value of `*clock` at that moment.
};

// NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): there is one, and its fields are made in this order.
class Tripwires {
 public:
  /// Starts the thread if it is not running. Returns 0 or an errno.
  int start();
  /// Puts every page back, and ends the thread.
  void stop();
  [[nodiscard]] int thread_id() const { return thread_.id(); }

  /// Makes `range`, which is populated, ready for wires. It lasts until the range is mapped anew.
  bool cover(PageRange range);
  void uncover(PageRange range);

  enum class Arming : uint8_t {
    kDone,
    kNotNow,  ///< The process is forking, or this is the child of a vfork.
    kFailed,
  };
  Arming arm(Wire& wire);
  /// Forgets the wire, whatever its state. Returns whether its pages are in place.
  bool drop(Wire& wire);

  [[nodiscard]] bool any_tripped() const { return any_tripped_.load(std::memory_order_acquire); }
  /// A wire that has been tripped, now idle again, or null.
  Wire* take_tripped();

  /// Trips every wire, untouched. Any thread may call, in a signal handler too.
  void restore_everything();

  /// Has the thread give up root, as the caller has. It keeps the userfaultfd, which could not be opened again.
  void follow_credentials();

  /// Every wire was restored before the fork.
  void reset_in_child();

 private:
  struct Start {
    using type = std::byte*;
    type operator()(const Wire& wire) const { return wire.range.begin; }
  };
  using Request = void (*)(Tripwires&, const FaultChannel&);

  void serve();
  void answer(const FaultChannel& channel, std::byte* address);
  void restore(const FaultChannel& channel, Wire& wire) REQUIRES(mutex_);
  void ask(Request request);

  int process_id_ = sys::process_id();
  Thread thread_;
  Doorbell doorbell_;
  FutexWord started_{0};
  int error_ = 0;
  std::atomic<Request> request_{nullptr};
  std::atomic<bool> must_restore_{false};
  bool stopping_ = false;

  Vector<PageRange> covered_;
  size_t registered_ = 0;  ///< How many of those the thread has registered.
  std::pair<long, long> user_and_group_;

  /// Held with signals blocked, and never across a touch of the host's heap.
  Mutex mutex_{LockRank::kFaults};
  boost::intrusive::set<Wire, boost::intrusive::key_of_value<Start>> armed_ GUARDED_BY(mutex_);
  boost::intrusive::list<Wire> tripped_ GUARDED_BY(mutex_);
  std::atomic<size_t> armed_count_{0};
  std::atomic<bool> any_tripped_{false};
};

}  // namespace stanch
