#include "uffd/parking/monitor.h"

#include <poll.h>
#include <sys/wait.h>

#include "base/child_reset.h"
#include "base/log.h"
#include "uffd/doorbell.h"

namespace stanch {
namespace {

/// A debugger takes several times as long to load a program's symbols.
constexpr Duration kDebuggerInterval = 10ms;
/// A sampling profiler comes and goes.
constexpr Duration kDebuggerMemory = 10s;

constinit Doorbell doorbell;
constinit std::atomic<bool> was_dismissed{false};

}  // namespace

Monitor::Monitor(Userfaultfd uffd) : parking_(std::move(uffd)) {
  if (std::array<int, 2> ends{}; sys::call(SYS_pipe2, ends.data(), O_CLOEXEC | O_NONBLOCK)) {
    pipe_out_ = Descriptor({ends[0]});
    pipe_in_ = Descriptor({ends[1]});
  }
  error_ =
      pipe_in_ && doorbell.make() ? FaultChannel(parking_.descriptor()).trap_missing(doorbell.range()).error() : ENOMEM;
  if (error_ != 0) return;
  error_ = thread_.start(
      "stanch-monitor", Thread::Kind::kApart, [](void* self) { static_cast<Monitor*>(self)->serve_until_stopped(); },
      this);
  running_id_ = error_ == 0 ? thread_.id() : 0;
}

Monitor::~Monitor() {
  if (!thread_.started()) return;
  with_parking([](Parking& parking) { return parking.restore_all(), true; });
  auto stop = [&] { stopping_ = true; };
  // One that has been stopped cannot end by itself. The lock keeps it from being killed amid an answer.
  if (!thread_.finished() && !run_on_monitor(stop)) {
    stop();
    stand_in([&] { thread_.signal(SIGKILL); });
  }

  running_id_ = 0;
  thread_.join();
  FaultChannel(parking_.descriptor()).unregister(doorbell.range());
}

void Monitor::dismiss() {
  const int id = running_id_.load();
  if (id == 0 || !sys::call(SYS_tgkill, id, id, 0)) return;
  bar();
  was_dismissed = true;
  if (sys::call(SYS_tgkill, id, id, SIGKILL)) sys::call(SYS_wait4, id, nullptr, __WCLONE, nullptr);
}

void Monitor::restore_everything() {
  while (Parking::any()) doorbell.ring();
}

void Monitor::reset_in_child() {
  running_id_ = 0;
  doorbell.reset_in_child();
  Parking::reset_in_child();
}

bool Monitor::has_seen_debugger() {
  const Time began = now();
  if (began - looked_for_debugger_.load() >= kDebuggerInterval / 2) {
    looked_for_debugger_ = began;
    std::array<char, 256> start{};
    sys::call(SYS_pread64, status_.get(), start.data(), start.size() - 1, 0);
    const std::string_view text = start.data();
    if (text.find("TracerPid:") != text.find("TracerPid:\t0\n")) debugger_seen_ = began;
  }
  const Time seen = debugger_seen_;
  return seen != Time{} && began - seen < kDebuggerMemory;
}

void Monitor::check_not_killed_at_work() {
  if (!thread_.finished() || !mutex_.is_locked()) return;
  if (was_dismissed) sleep_for(1s);  // The exit, with its own status, is a few instructions away.
  // Nobody can tell where the pages are. The signal would have ended the process too, had it gone to a thread.
  log::write("stanch-monitor was killed while it moved pages, so the process cannot go on");
  sys::raw(SYS_kill, sys::process_id(), SIGKILL);
}

void Monitor::supervise() {
  if (now() < next_supervision_) return;
  next_supervision_ = now() + kPatience / 2;
  pollfd faults{parking_.descriptor(), POLLIN, 0};
  const std::optional<uint64_t> rounds =
      sys::poll({&faults, 1}, 0).value > 0 ? std::optional(rounds_.load()) : std::nullopt;
  if (std::exchange(rounds_when_waited_for_, rounds) != rounds || !rounds) return;
  thread_.signal(SIGCONT);
  stand_in([&] {
    parking_.restore_all();
    serve();
  });
}

void Monitor::serve() {
  if (!parking_.serve(doorbell.range().begin)) return;
  const FaultChannel channel(parking_.descriptor());
  if (!channel.zero_page(doorbell.range().begin)) channel.wake(doorbell.range());
}

void Monitor::serve_until_stopped() {
  for (Duration time{}; !stopping_; ++rounds_) {
    std::array<pollfd, 3> sources{{{pipe_out_.get(), POLLIN, 0},
                                   {parking_.descriptor(), POLLIN, 0},
                                   {parking_.fork_brake_descriptor(), POLLIN, 0}}};
    if (!sys::poll(sources, Parking::any() ? kDebuggerInterval / 1ms : -1)) sleep_for(100us);
    if (std::array<char, 64> bytes{}; sources[0].revents != 0) {
      sys::raw(SYS_read, pipe_out_.get(), sys::word(bytes.data()), bytes.size());
      errand_.run();
    }
    const Lock lock(mutex_);
    if (sources[1].revents != 0 || sources[2].revents != 0) serve();
    if (Parking::any() && has_seen_debugger()) parking_.restore_all();
    const Duration before = std::exchange(time, read_clock(CLOCK_THREAD_CPUTIME_ID));
    if (sources[0].revents == 0 && sources[1].revents != 0) time_on_faults_ = time_on_faults_.load() + time - before;
  }
}

STANCH_RESET_IN_CHILD constexpr ChildReset kResetMonitor{Monitor::reset_in_child};

}  // namespace stanch
