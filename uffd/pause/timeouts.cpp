#include "uffd/pause/timeouts.h"

#include <sys/socket.h>

#include <bit>

#include "base/bounded_vector.h"
#include "base/child_reset.h"
#include "base/sys.h"
#include "uffd/pause/blocked_call.h"

namespace stanch::timeouts {
namespace {

using std::chrono::microseconds;

// The low bits of a thread's id choose its note. The note holds the other bits, below the time in microseconds.
constexpr int kIndexBits = 14;
constexpr int kOwnerBits = 22 - kIndexBits;
constinit std::array<std::atomic<uint64_t>, 1 << kIndexBits> notes{};

constinit thread_local int own_id = 0;
STANCH_RESET_IN_CHILD constexpr ChildReset kResetOwnId{[] { own_id = 0; }};
/// What a repeated call is given in place of the host's timespec.
constinit thread_local timespec time_left{};

constinit std::atomic<bool> sockets_have_timeouts{false};

/// A call with no note that an earlier stop made again.
struct Repeated {
  int thread = 0;
  uint64_t sleeps = 0;
  Time first_time{};
};
constinit BoundedVector<Repeated, 256> repeated;
constinit Time resting_until{};

/// Threads with neighbouring ids get cache lines of their own.
std::atomic<uint64_t>& note_of(int thread) {
  const size_t low = static_cast<size_t>(thread) % notes.size();
  return notes[low * 8 % notes.size() + low * 8 / notes.size()];
}

uint64_t note_for(int thread, Time began) {
  const auto time = static_cast<uint64_t>(std::chrono::ceil<microseconds>(began).count());
  return time << kOwnerBits | static_cast<uint64_t>(thread) >> kIndexBits;
}

std::optional<Time> start_of_wait(int thread) {
  const uint64_t note = note_of(thread).load(std::memory_order_relaxed);
  const Time began = microseconds(note >> kOwnerBits);
  return note != 0 && note == note_for(thread, began) ? std::optional(began) : std::nullopt;
}

/// The time since the call that the thread is in was first made again, if it has been asleep ever since.
Duration note_repetition(const RollCall::Entry& thread) {
  Repeated* record = std::ranges::find(repeated, thread.id, &Repeated::thread);
  if (record == repeated.end()) {
    record = repeated.full() ? std::ranges::min_element(repeated, {}, &Repeated::first_time) : &repeated.push_back({});
  }
  // Stopping was one sleep, and going back to the call another.
  const bool is_same_call = record->thread == thread.id && thread.sleeps == record->sleeps + 2 &&
                            thread.activity == RollCall::Activity::kOtherWait;
  *record = {thread.id, thread.sleeps, is_same_call ? record->first_time : now()};
  return now() - record->first_time;
}

/// Nothing if it is so long that it may as well start afresh.
std::optional<Duration> length_of(const BlockedCall& call, BlockedCall::Timeout timeout) {
  const uint64_t argument = call.arguments[timeout.argument];
  if (timeout.is_in_milliseconds) return 1ms * static_cast<int>(argument);
  // Another thread may have unmapped it since the kernel read it.
  if (!sys::is_readable(argument) || !sys::is_readable(argument + sizeof(time_t))) return std::nullopt;
  const timespec time = *reinterpret_cast<const timespec*>(argument);
  return time.tv_sec < INT32_MAX ? std::optional(1s * time.tv_sec + 1ns * time.tv_nsec) : std::nullopt;
}

/// The argument that makes the call of a stopped thread wait for `left`.
uint64_t argument_for(Duration left, BlockedCall::Timeout timeout, const RollCall::Entry& thread) {
  if (timeout.is_in_milliseconds) return static_cast<uint64_t>(left / 1ms);
  const uintptr_t theirs = address_of(&time_left) - address_of(__builtin_thread_pointer()) + thread.thread_pointer;
  *reinterpret_cast<timespec*>(theirs) = {left / 1s, (left % 1s).count()};
  return theirs;
}

}  // namespace

TimedWait::TimedWait(bool has_timeout) {
  if (!has_timeout || sys::is_forbidden(SYS_ptrace) || sys::is_forbidden(SYS_gettid) ||
      sys::is_forbidden(SYS_clock_gettime))
    return;
  if (own_id == 0) own_id = sys::thread_id();
  note_ = &note_of(own_id);
  note_->store(note_for(own_id, now()), std::memory_order_relaxed);
}

bool is_noted(int thread) { return start_of_wait(thread).has_value(); }

void note_socket_option(int level, int name) {
  constexpr std::array kTimeouts{SO_RCVTIMEO_OLD, SO_SNDTIMEO_OLD, SO_RCVTIMEO_NEW, SO_SNDTIMEO_NEW};
  if (level == SOL_SOCKET && std::ranges::count(kTimeouts, name) != 0 && !may_be_on_sockets())
    sockets_have_timeouts = true;
}

bool may_be_on_sockets() { return sockets_have_timeouts.load(std::memory_order_relaxed); }

void resume_wait(const RollCall::Entry& thread, const Tracee& tracee, BlockedCall call) {
  if (tracee.result() != -EINTR) return;
  const std::optional<BlockedCall::Timeout> timeout = call.timeout();
  const std::optional<Duration> length = timeout ? length_of(call, *timeout) : std::nullopt;
  if (const std::optional<Time> began = start_of_wait(thread.id); began && timeout && length) {
    const Time time = now();
    const Duration left = std::clamp(*length - (time - *began), 0ns, *length);
    const Duration asked = timeout->is_in_milliseconds ? std::chrono::ceil<std::chrono::milliseconds>(left) : left;
    call.arguments[timeout->argument] = argument_for(asked, *timeout, thread);
    note_of(thread.id) = note_for(thread.id, time + left - asked);  // The rounding must not add up.
  } else if (timeout && length) {
    if (note_repetition(thread) >= *length) return tracee.give_result(timeout->result);
  } else if (!timeout && !call.is_endless()) {
    if (call.waits_for_socket() || call.is_read()) sockets_have_timeouts = true;  // The socket was inherited.
    resting_until = std::max(resting_until, now() + 2 * note_repetition(thread));
  }
  tracee.repeat_unless_handled(call);
}

Time rest_until() { return resting_until; }

}  // namespace stanch::timeouts
