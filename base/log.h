// The runtime's messages: one line each, and none in a healthy program. Any thread may call; nothing here allocates,
// locks, raises SIGPIPE or waits for a full pipe.
//
// Standard error is written only while descriptor 2 is the file that it was at start-up, since a daemon may close it
// and open its own data on that number. The runtime's threads have no descriptor 2 of their own. Where they cannot
// borrow the host's, their lines wait until a host thread calls flush().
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

/// Writes the lines that are waiting. For host threads.
void flush();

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
