#include "uffd/snapshot.h"

#include <sys/resource.h>
#include <sys/wait.h>

#include "base/kernel/proc.h"
#include "base/options.h"
#include "base/signals.h"
#include "base/thread.h"
#include "base/vector.h"
#include "uffd/pause/pause.h"

namespace stanch {
namespace {

/// A pause's patience grows with each failure.
constexpr int kPauseAttempts = 24;

constinit std::atomic<bool> host_hides_memory{false};

bool may_be_the_hosts_data(const proc::MapsLine& mapping) {
  return !mapping.is_device_or_ours() && !arena::holds(mapping.range.begin);
}

/// Mappings that a fork would leave out or wipe.
class HiddenMemory {
 public:
  HiddenMemory() {
    if (!host_hides_memory) return;
    PageRange range;
    proc::for_each_line("/proc/thread-self/smaps", [&](std::string_view line) {
      if (proc::is_smaps_heading(line)) {
        const proc::MapsLine mapping(line);
        range = may_be_the_hosts_data(mapping) ? mapping.range : PageRange{};
      }
      if (!line.starts_with("VmFlags:") || range.size == 0) return;
      if (line.find(" dc") != std::string_view::npos) parts_.push_back({range, MADV_DOFORK, MADV_DONTFORK});
      if (line.find(" wf") != std::string_view::npos) parts_.push_back({range, MADV_KEEPONFORK, MADV_WIPEONFORK});
    });
  }

  void show() const {
    for (const Part& part : parts_) sys::advise(part.range, part.showing);
  }
  void hide() const {
    for (const Part& part : parts_) sys::advise(part.range, part.hiding);
  }

 private:
  struct Part {
    PageRange range;
    int showing;
    int hiding;
  };
  Vector<Part> parts_;
};

[[noreturn]] void run_in_copy(const Pause& pause, Snapshot::Body body, void* argument) {
  // If memory runs short, the copy should go before the host does.
  sys::call(SYS_write, Descriptor::open("/proc/self/oom_score_adj", O_WRONLY).get(), "1000", 4);
  cpu::open_protection_keys();  // The host may keep memory under one that the keeper's thread has no right to.
  Vector<StoppedThread> threads;
  for (const RollCall::Entry& entry : pause ? Pause::threads() : std::span<const RollCall::Entry>()) {
    if (!entry.exempt) threads.push_back({entry.stack_pointer, entry.thread_pointer});
  }
  const auto registers = pause.registers();
  body({{threads.begin(), threads.size()},
        registers.value_or(std::span<const uintptr_t>()),
        pause && registers && !threads.failed()},
       argument);
  for (;;) sys::raw(SYS_exit, 0);
}

}  // namespace

void Snapshot::note_hidden_memory() { host_hides_memory = true; }

int Snapshot::take(int our_thread, bool holds_host, bool is_ending, Body body, void* argument) {
  if (sys::is_forbidden(SYS_wait4)) return EPERM;
  const BlockedSignals inherited_by_the_copy;
  for (int attempt = 1;; ++attempt) {
    {
      const Pause pause(is_ending ? Pause::Need::kLastScan : Pause::Need::kScan, our_thread);
      if (pause || attempt == kPauseAttempts || !options.pause) {
        const int error = take_in(pause, body, argument);
        if (holds_host) reap(0);
        return error;
      }
    }
    sleep_for(1ms);
  }
}

int Snapshot::take_in(const Pause& pause, Body body, void* argument) {
  // As it ended, the copy would flush the files of which this thread keeps a descriptor.
  if (ThreadBlock::current() != nullptr && Thread::own_descriptors().keeps_copies()) return EBUSY;
  // Only in a pause is the list sure to stay true until the advice is put back.
  const std::optional<HiddenMemory> hidden = pause ? std::optional<HiddenMemory>(std::in_place) : std::nullopt;
  if (hidden) hidden->show();
  const sys::Result child = sys::call(SYS_clone, 0, 0, 0, 0, 0);
  if (child.value == 0) run_in_copy(pause, body, argument);
  if (hidden) hidden->hide();
  process_id_ = child ? static_cast<int>(child.value) : 0;
  return child.error();
}

bool Snapshot::reap(int flags) {
  if (process_id_ == 0) return false;
  sys::Result result;
  rusage usage{};

  do {
    result = {sys::raw(SYS_wait4, process_id_, 0, flags | __WCLONE, sys::word(&usage))};
  } while (result.error() == EINTR);
  if (result.value == 0) return false;
  process_id_ = 0;
  cpu_time_ =
      1s * (usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) + 1us * (usage.ru_utime.tv_usec + usage.ru_stime.tv_usec);
  return true;
}

void Snapshot::cancel() {
  if (process_id_ != 0) sys::call(SYS_tgkill, process_id_, process_id_, SIGKILL);
  reap(0);
}

}  // namespace stanch
