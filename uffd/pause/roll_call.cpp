#include "uffd/pause/roll_call.h"

#include <sys/stat.h>

#include "base/kernel/proc.h"

namespace stanch {
namespace {

constexpr const char* kTasks = "/proc/self/task";

struct ThreadStatus {
  bool known = false;
  bool dead = false;
  bool our_io_worker = false;
  bool blocks_pause = false;

  explicit ThreadStatus(int id) {
    const Text<64> path(kTasks, '/', id, "/status");
    known = proc::for_each_line(path.c_str(), [&](std::string_view value) {
      const std::string_view label = take_until(value, ':');
      value = trim(value);
      // No pause is tried in a host that has a ring of its own.
      if (label == "Name") our_io_worker = value.starts_with("iou-wrk-");
      if (label == "State") dead = value.starts_with('Z') || value.starts_with('X');
      if (label == "SigBlk") blocks_pause = (leading_number(value, 16).value_or(0) & signal_bit(kPauseSignal)) != 0;
    });
    if (!known) known = dead = sys::call(SYS_tgkill, sys::process_id(), id, 0).error() == ESRCH;
  }
};

}  // namespace

bool RollCall::add(int id, int monitor_id) {
  if (size_ == entries_.size()) return false;
  Entry& entry = *new (&entries_[size_++]) Entry;
  entry.id = id;
  entry.exempt = id == sys::thread_id() || id == monitor_id;
  if (entry.exempt) return true;

  const ThreadStatus status(id);
  entry.exempt = status.dead || status.our_io_worker;
  if (!entry.exempt) entry.call = BlockedCall::of_thread(id);
  // A signal left pending on a thread that blocks it would outlive an exec, and kill the new program.
  return status.known && (entry.exempt || !status.blocks_pause);
}

RollCall::Outcome RollCall::update(int monitor_id) {
  // A /proc from another pid namespace lists ids that mean nothing to us.
  if (size_ == 0 && proc::number("/proc/thread-self/stat") != sys::thread_id()) return Outcome::kUnstoppable;

  const size_t known = size_;
  size_t listed = 0;
  size_t hint = 0;
  bool stoppable = true;
  const bool complete = proc::for_each_numbered(kTasks, [&](int id) {
    ++listed;
    // The kernel lists threads in the same order each time, so the search rarely goes far.
    for (size_t tries = 0; tries < known; ++tries, hint = (hint + 1) % known) {
      if (entries_[hint].id == id) return;
    }
    stoppable = stoppable && add(id, monitor_id);
  });
  if (!complete || !stoppable) return Outcome::kUnstoppable;

  // A listing can skip threads while others exit. The directory's link count is two more than the number of threads.
  struct stat directory {};
  if (!sys::call(SYS_newfstatat, AT_FDCWD, kTasks, &directory, 0)) return Outcome::kUnstoppable;
  return size_ == known && directory.st_nlink == listed + 2 ? Outcome::kUnchanged : Outcome::kChanged;
}

void RollCall::excuse_the_dead() {
  for (Entry& entry : entries()) {
    if (!entry.is_accounted_for() && ThreadStatus(entry.id).dead) entry.exempt = true;
  }
}

}  // namespace stanch
