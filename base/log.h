// The runtime's messages: one line each, and none in a healthy program. Any thread may call; nothing here allocates,
// locks, raises SIGPIPE or waits for a full pipe.
//
// Standard error is written only while descriptor 2 is the file that it was at start-up, since a daemon may close it
// and open its own data on that number. If it is not, or if it is /dev/null, a line goes to syslog. The runtime's
// threads have no descriptor 2 of their own. Where they cannot borrow the host's, their lines wait until a host thread
// calls flush().
#pragma once

#include <atomic>

#include "base/text.h"

namespace stanch::log {

/// Notes which file standard error is.
void init();

void write(std::string_view message);

/// Check mode's reports, which are whole lines. This waits for a full pipe, so it is for a process apart from the host.
void write_passage(std::string_view text);
/// Keeps a copy of standard error for those, since many programs close it before they exit.
void keep_stderr();

/// Calls `visit(message)` for the last few that this process has had, whether or not they reached anyone.
void for_each_message(void (*visit)(std::string_view message, void* argument), void* argument);
template <class Visit>
void for_each_message(Visit visit) {
  for_each_message([](std::string_view message, void* argument) { (*static_cast<Visit*>(argument))(message); }, &visit);
}

/// Writes the lines that are waiting. For host threads.
void flush();
bool is_waiting();

/// A message that is said at most once in a process and the children that it forks later.
class Once {
 public:
  template <class... Parts>
  void operator()(const Parts&... parts) {
    if (!said_.exchange(true, std::memory_order_relaxed)) write(Line(parts...).view());
  }
  [[nodiscard]] bool was_said() const { return said_.load(std::memory_order_relaxed); }

 private:
  std::atomic<bool> said_{false};
};

}  // namespace stanch::log
