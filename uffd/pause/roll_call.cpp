#include "uffd/pause/roll_call.h"

#include <sys/stat.h>

#include "base/kernel/proc.h"
#include "uffd/pause/blocked_call.h"
#include "uffd/pause/timeouts.h"

namespace stanch {
namespace {

constexpr const char* kTasks = "/proc/self/task";

struct ThreadStatus {
  bool known = false;
  bool dead = false;
  bool io_worker = false;
  bool traced = false;
  uint64_t sleeps = 0;

  explicit ThreadStatus(int id) {
    const Text<64> path(kTasks, '/', id, "/status");
    known = proc::for_each_line(path.c_str(), [&](std::string_view value) {
      const std::string_view label = take_until(value, ':');
      value = trim(value);
      if (label == "Name") io_worker = value.starts_with("iou-");
      if (label == "State") dead = value.starts_with('Z') || value.starts_with('X');
      if (label == "TracerPid") traced = value != "0";
      if (label == "voluntary_ctxt_switches") sleeps = leading_number(value).value_or(0);
    });
    if (!known) known = dead = sys::call(SYS_tgkill, sys::process_id(), id, 0).error() == ESRCH;
  }
};

/// A terminal's timeout starts afresh, and a FUSE server is told of the interruption.
bool resumes_reads(std::string_view name) {
  return name.starts_with("pipe:") || name.starts_with("anon_inode:") ||
         (name.starts_with("socket:") && !timeouts::may_be_on_sockets());
}

}  // namespace

Text<32> RollCall::file_of(int process, int id, uint64_t descriptor) {
  std::array<char, 32> target{};
  const Text<80> link("/proc/", process, "/task/", id, "/fd/", static_cast<int>(descriptor));
  sys::call(SYS_readlinkat, AT_FDCWD, link.c_str(), target.data(), target.size() - 1);
  return Text<32>(target.data());
}

std::optional<BlockedCall> RollCall::call_of(int process, int id) {
  std::optional<BlockedCall> call;
  // "running", or "NUMBER ARG1 ... ARG6 SP PC" with all but the first in hexadecimal. Outside a call, the number is -1.
  proc::for_each_line(Text<80>("/proc/", process, "/task/", id, "/syscall").c_str(), [&](std::string_view line) {
    call = {static_cast<long>(leading_number(take_until(line, ' ')).value_or(-1))};
    for (uint64_t& argument : call->arguments) {
      take_until(line, 'x');
      argument = take_number(line, 16).value_or(0);
    }
  });
  return call;
}

void RollCall::look_at(int process, Entry& entry) {
  using enum Activity;
  const std::optional<BlockedCall> seen = call_of(process, entry.id);
  if (!seen) return;
  const BlockedCall& call = entry.call = *seen;
  const bool resumes = call.resumes_by_itself() ||
                       (call.is_read() && resumes_reads(file_of(process, entry.id, call.arguments[0]).view())) ||
                       (call.waits_for_socket() && !timeouts::may_be_on_sockets());
  const bool ends_on_time = call.is_endless() || (call.timeout() && timeouts::is_noted(entry.id));
  entry.activity = call.number == -1         ? kRunning
                   : resumes                 ? kResumingWait
                   : ends_on_time            ? kRepeatedWait
                   : call.may_be_cut_short() ? kTransfer
                                             : kOtherWait;
}

bool RollCall::add(int id, int our_thread) {
  if (size_ == entries_.size()) return false;
  Entry& entry = *new (&entries_[size_++]) Entry;
  entry.id = id;
  entry.exempt = id == sys::thread_id() || id == our_thread;
  if (entry.exempt) return true;

  const ThreadStatus status(id);
  entry.exempt = status.dead || status.io_worker;
  entry.is_traced_by_another = status.traced;
  entry.sleeps = status.sleeps;
  if (entry.exempt) return status.known;
  entry.activity = Activity::kOtherWait;
  look_at(sys::process_id(), entry);
  return status.known;
}

RollCall::Outcome RollCall::update(int our_thread) {
  // A /proc from another pid namespace lists ids that mean nothing to us.
  if (size_ == 0 && proc::number("/proc/thread-self/stat") != sys::thread_id()) return Outcome::kUnknown;

  const size_t known = size_;
  size_t listed = 0;
  size_t hint = 0;
  bool all_added = true;
  const bool complete = proc::for_each_numbered(kTasks, [&](int id) {
    ++listed;
    // The kernel lists threads in the same order each time, so the search rarely goes far.
    for (size_t tries = 0; tries < known; ++tries, hint = (hint + 1) % known) {
      if (entries_[hint].id == id) return;
    }
    all_added = all_added && add(id, our_thread);
  });
  if (!complete || !all_added) return Outcome::kUnknown;

  // A listing can skip threads while others exit. The directory's link count is two more than the number of threads.
  struct stat directory {};
  if (!sys::call(SYS_newfstatat, AT_FDCWD, kTasks, &directory, 0)) return Outcome::kUnknown;
  return size_ == known && directory.st_nlink == listed + 2 ? Outcome::kUnchanged : Outcome::kChanged;
}

void RollCall::excuse_the_dead() {
  for (Entry& entry : entries()) {
    if (!entry.is_accounted_for() && ThreadStatus(entry.id).dead) entry.exempt = true;
  }
}

}  // namespace stanch
