// server KIND MB SECONDS [THREADS]: a threaded server that keeps MB in SECONDS, while THREADS others (two by default)
// wait in epoll_wait with a timeout.
//   plain     never touches what it keeps
//   aligned   keeps page-aligned buffers
//   sessions  writes each record once more after ten seconds, and forks every ten seconds
//   rewrites  forks every three seconds, and then rewrites half of all its records at once
//   overlaps  frees 199 records in 200 after twenty seconds, and forks a child every second that lives for 2.5
// It prints its worst allocation and Stanch's counters as JSON, and fails if any byte that it kept has changed.
// `server spin` only keeps a processor busy, with instructions that cost an emulator nothing.
#include <sys/epoll.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <thread>
#include <utility>
#include <vector>

extern "C" [[gnu::weak]] int mallctl(const char* name, void* value, size_t* size, void* replacement, size_t length);

namespace {

using Clock = std::chrono::steady_clock;
using namespace std::chrono_literals;

uint64_t counter(const std::string& name) {
  uint64_t value = 0;
  size_t size = sizeof value;
  if (mallctl != nullptr) mallctl(("stanch." + name).c_str(), &value, &size, nullptr, 0);
  return value;
}

class Server {
 public:
  Server(std::string kind, size_t bytes, double seconds)
      : kind_(std::move(kind)),
        words_(kind_ == "aligned" ? 512 : 128),
        count_(bytes / 8 / words_),
        per_second_(static_cast<size_t>(static_cast<double>(count_) / seconds)) {
    records_.reserve(count_);
  }

  void run() {
    const Clock::time_point began = Clock::now();
    for (size_t number = 0; number < count_; ++number) {
      keep(number);
      look_back(number);
      if (number % (per_second_ / 50 + 1) == 0)
        std::this_thread::sleep_until(began + 1'000'000us * number / per_second_);
      if (number % per_second_ == 0) most_disk_ = std::max(most_disk_, counter("disk_bytes"));
    }
  }

  [[nodiscard]] bool is_intact() const {
    for (size_t number = 0; number < count_; number += 7) {
      const uint64_t* record = records_[number];
      if (record != nullptr && std::count(record + 1, record + words_, number) != static_cast<long>(words_ - 1))
        return false;
    }
    return true;
  }

  void print() const {
    std::printf(R"({"worst_us": %ld, "most_disk_mb": %lu)", worst_ / 1us, most_disk_ >> 20);
    for (const char* name : {"pauses", "pauses_over_2_ms", "paused_us", "longest_pause_us", "spilled_bytes"})
      std::printf(R"(, "%s": %lu)", name, counter(name));
    std::puts("}");
  }

 private:
  void keep(size_t number) {
    const Clock::time_point began = Clock::now();
    void* record = kind_ == "aligned" ? std::aligned_alloc(4096, 4096) : std::malloc(words_ * 8);
    worst_ = std::max(worst_, Clock::now() - began);
    std::fill_n(records_.emplace_back(static_cast<uint64_t*>(record)), words_, number);
  }

  static void fork_child(Clock::duration life) {
    if (fork() == 0) std::this_thread::sleep_for(life), _exit(0);
    while (waitpid(-1, nullptr, life == 0s ? 0 : WNOHANG) > 0) continue;
  }

  void look_back(size_t number) {
    const auto is_multiple_of = [&](size_t seconds) { return number != 0 && number % (seconds * per_second_) == 0; };
    if (kind_ == "sessions" && number >= 10 * per_second_) ++*records_[number - 10 * per_second_];
    if (kind_ == "sessions" && is_multiple_of(10)) fork_child(0s);
    if (kind_ == "rewrites" && is_multiple_of(3)) {
      fork_child(0s);
      const size_t first = number * 2654435761 % 1000 * number / 1000;
      for (size_t each = 0; each < number / 2; ++each) ++*records_[(first + each) % number];
    }
    if (kind_ == "overlaps" && number >= 20 * per_second_ && number % 200 != 0)
      std::free(std::exchange(records_[number - 20 * per_second_], nullptr));
    if (kind_ == "overlaps" && is_multiple_of(1)) fork_child(2500ms);
  }

  std::string kind_;
  size_t words_;
  size_t count_;
  size_t per_second_;
  std::vector<uint64_t*> records_;
  Clock::duration worst_{};
  uint64_t most_disk_ = 0;
};

}  // namespace

int main(int argc, char** argv) {
  while (argc == 2 && argv[1] == std::string("spin")) asm volatile(".rept 500; nop; .endr");
  if (argc < 4) return std::fputs("usage: server KIND MB SECONDS [THREADS]\n", stderr), 2;
  const int poller = epoll_create1(0);
  for (long thread = argc > 4 ? std::strtol(argv[4], nullptr, 10) : 2; thread > 0; --thread) {
    std::thread([poller] {
      for (epoll_event event{};;) epoll_wait(poller, &event, 1, 1000);
    }).detach();
  }
  Server server(argv[1], std::strtoul(argv[2], nullptr, 10) << 20, std::strtod(argv[3], nullptr));
  server.run();
  server.print();
  return server.is_intact() ? 0 : 1;
}
