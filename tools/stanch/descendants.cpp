#include "tools/stanch/descendants.h"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <iostream>

#include "base/clock.h"
#include "base/kernel/proc.h"

namespace stanch::tools {
namespace {

constexpr Duration kPatience = 15s;

std::vector<int> children() {
  std::vector<int> found;
  proc::for_each_numbered("/proc", [&](int id) {
    if (proc::number(Text<32>("/proc/", id, "/status").c_str(), "PPid:") == static_cast<uint64_t>(getpid()))
      found.push_back(id);
  });
  return found;
}

bool has_children() {
  int ended = 0;
  while ((ended = waitpid(-1, nullptr, WNOHANG | __WALL)) > 0) continue;
  return ended == 0;
}

}  // namespace

void adopt_orphans() { prctl(PR_SET_CHILD_SUBREAPER, 1); }

std::vector<int> await_descendants(bool may_speak) {
  sigset_t awaited;
  sigset_t before;
  sigemptyset(&awaited);
  for (const int signal : {SIGCHLD, SIGTERM, SIGINT, SIGQUIT, SIGHUP}) sigaddset(&awaited, signal);
  sigprocmask(SIG_BLOCK, &awaited, &before);

  const bool is_attended = isatty(STDERR_FILENO) != 0 && tcgetpgrp(STDERR_FILENO) == getpgrp();
  const Time began = now();
  Time deadline = is_attended ? Time::max() : began + kPatience;
  for (int signals = 0; signals < 2 && has_children() && now() < deadline;) {
    if (may_speak && now() - began > 200ms) {
      may_speak = false;
      std::cerr << "stanch: waiting for the processes that the command has left running:";
      for (const int id : children()) std::cerr << ' ' << id;
      std::cerr << (is_attended ? ". Ctrl-C ends them, and shows their findings\n" : "\n");
    }
    const timespec tick = to_timespec(100ms);
    const int signal = sigtimedwait(&awaited, nullptr, &tick);
    if (signal <= 0 || signal == SIGCHLD) continue;
    ++signals;
    deadline = now() + kPatience;
    // Daemons often ignore SIGINT.
    for (const int id : children()) kill(id, signal == SIGINT ? SIGTERM : signal);
  }
  sigprocmask(SIG_SETMASK, &before, nullptr);
  return has_children() ? children() : std::vector<int>();
}

}  // namespace stanch::tools
