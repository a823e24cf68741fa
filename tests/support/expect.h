// Checks for code that runs under the runtime, in any thread or child. A failure ends the process, and prints the line
// and the counters.
#pragma once

#include <unistd.h>

#include <chrono>
#include <cstdio>
#include <thread>

#include "tests/support/counters.h"

#define EXPECT(...) stanch::test::expect(static_cast<bool>(__VA_ARGS__), #__VA_ARGS__, __FILE__, __LINE__)

/// Waits for a condition that the runtime's threads bring about. The limit only guards against a hang.
#define EVENTUALLY(...)                                                                                               \
  stanch::test::expect(stanch::test::eventually([&] { return (__VA_ARGS__); }), "eventually " #__VA_ARGS__, __FILE__, \
                       __LINE__)

namespace stanch::test {

using namespace std::chrono_literals;

inline void expect(bool holds, const char* what, const char* file, int line) {
  if (holds) return;
  dprintf(STDERR_FILENO, "%s:%d: failed: %s (errno %d)\n", file, line, what, errno);
  print_counters();
  _exit(1);
}

template <class Condition>
bool eventually(Condition condition) {
  const auto deadline = std::chrono::steady_clock::now() + 30s;
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(2ms);
  }
  return true;
}

}  // namespace stanch::test
