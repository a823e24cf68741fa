// scenario NAME: a synthetic host for one of the runtime's promises. It prints "KEY VALUE" lines, and for the key
// "footprint" waits for a line while the driver measures it. It expects RUNTIME_STALE_MS=250.
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <chrono>
#include <cstdlib>
#include <cstring>
#include <iostream>
#include <map>
#include <random>
#include <thread>
#include <utility>
#include <vector>

#include "base/pages.h"
#include "tests/support/counters.h"

namespace {

using namespace std::chrono_literals;
using stanch::kGiB;
using stanch::kMiB;
using stanch::test::counter;
using Clock = std::chrono::steady_clock;
using Objects = std::vector<uint64_t*>;

constexpr auto kStale = 250ms;
constexpr size_t kObjectSize = 1024;

void measure_footprint(const char* name) {
  std::cout << "footprint " << name << std::endl;
  std::cin.ignore(2, '\n');
}

void fill(Objects& objects, int value) {
  for (uint64_t*& object : objects) {
    if (object == nullptr) object = static_cast<uint64_t*>(malloc(kObjectSize));
    std::memset(object, value, kObjectSize);
  }
}

uint64_t sum(const Objects& objects) {
  uint64_t total = 0;
  for (const uint64_t* object : objects) total += object[0] + object[kObjectSize / 8 - 1];
  return total;
}

double seconds_since(Clock::time_point began) { return std::chrono::duration<double>(Clock::now() - began).count(); }

void hot_table() {
  Objects table(500 * kMiB / kObjectSize);
  std::atomic<size_t> filled = 0;
  // It is read from the start, also while it is being built.
  const std::jthread reader([&](const std::stop_token& stop) {
    for (size_t index = 0; !stop.stop_requested(); index = index + 4 < filled ? index + 4 : 0) {
      if (index < filled) (void)*static_cast<volatile uint64_t*>(table[index]);
    }
  });
  for (; filled < table.size(); ++filled)
    table[filled] = static_cast<uint64_t*>(std::memset(malloc(kObjectSize), 1, kObjectSize));
  std::this_thread::sleep_for(40 * kStale);
  std::cout << "spilled_mb " << counter("spilled_bytes") / kMiB << "\nfaults " << counter("faults") << '\n';
}

void rewrite() {
  Objects leak(256 * kMiB / kObjectSize);
  std::cout << "size_kb " << leak.size() * kObjectSize / 1024 << '\n';
  measure_footprint("start_kb");
  fill(leak, 1);
  std::this_thread::sleep_for(16 * kStale);
  fill(leak, 2);
  std::this_thread::sleep_for(10 * kStale);
  measure_footprint("end_kb");
}

/// The time to read a file of `size` in order, with nothing of it cached.
double time_disk(size_t size) {
  const char* directory = getenv("RUNTIME_SPILL_DIR");
  const int file = open(directory != nullptr ? directory : "/var/tmp", O_TMPFILE | O_RDWR, 0600);
  static std::array<char, kMiB> buffer;
  buffer.fill(1);
  for (size_t at = 0; at < size; at += kMiB) {
    if (write(file, buffer.data(), kMiB) != kMiB) abort();
  }
  fsync(file);
  posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED);
  const auto began = Clock::now();
  for (off_t at = 0; pread(file, buffer.data(), kMiB, at) > 0;) at += kMiB;
  const double seconds = seconds_since(began);
  close(file);
  return seconds;
}

void read_back() {
  Objects leak(kGiB / kObjectSize);
  fill(leak, 1);
  std::this_thread::sleep_for(32 * kStale);
  measure_footprint("spilled_kb");
  const auto began = Clock::now();
  const uint64_t total = sum(leak);
  const double seconds = seconds_since(began);
  std::cout << "sum " << total % 1000 << "\nheap_mb_per_s " << 1024 / seconds << "\ndisk_mb_per_s "
            << 1024 / time_disk(kGiB) << '\n';
}

/// One site fills `bytes` with 256-byte objects and keeps one in sixteen.
void sparse(size_t bytes, bool at_random) {
  constexpr size_t kSize = 256;
  Objects objects(bytes / kSize);
  for (uint64_t*& object : objects) object = static_cast<uint64_t*>(std::memset(malloc(kSize), 1, kSize));
  std::mt19937_64 random(1);
  size_t kept = 0;
  for (size_t index = 0; index < objects.size(); ++index) {
    (at_random ? random() : index) % 16 == 0 ? void(objects[kept++] = objects[index]) : free(objects[index]);
  }

  // This thread only sleeps meanwhile, so the process's time is the keeper's.
  const clock_t began = clock();
  clock_t finished = began;
  for (uint64_t merged = 0, quiet = 0; quiet < 12; std::this_thread::sleep_for(kStale)) {
    quiet = std::exchange(merged, counter("merged_bytes")) == counter("merged_bytes") ? quiet + 1 : 0;
    if (quiet == 0) finished = clock();
  }
  std::cout << "us_per_page " << static_cast<double>(finished - began) * 4096 / static_cast<double>(bytes) << '\n';
  measure_footprint("settled_kb");
  uint64_t total = 0;
  for (size_t index = 0; index < kept; ++index) total += objects[index][0] + objects[index][kSize / 8 - 1];
  std::this_thread::sleep_for(4 * kStale);
  measure_footprint("read_kb");

  int spare = 0;
  while (spare < 100'000 && mmap(nullptr, 1, spare % 2, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED) ++spare;
  std::printf("spare_mappings %d\ndigest %lu\n", spare, total % 1'000'003);
}

void pauses() {
  std::vector<std::jthread> threads;
  threads.emplace_back([](const std::stop_token& stop) {
    while (!stop.stop_requested()) free(malloc(64));
  });
  for (int sleeper = 0; sleeper < 14; ++sleeper) {
    threads.emplace_back([](const std::stop_token& stop) {
      while (!stop.stop_requested()) std::this_thread::sleep_for(20ms);
    });
  }
  for (int step = 0; step < 2000; ++step, std::this_thread::sleep_for(8ms)) {
    Objects leak(kMiB / kObjectSize);
    fill(leak, 1);
  }
  for (const char* name : {"pauses", "failed_pauses", "slow_pauses", "paused_us", "longest_pause_us"}) {
    std::cout << name << ' ' << counter(name) << '\n';
  }
}

}  // namespace

int main(int argc, char** argv) {
  const std::map<std::string, void (*)()> scenarios{{"hot-table", hot_table},
                                                    {"rewrite", rewrite},
                                                    {"read-back", read_back},
                                                    {"pauses", pauses},
                                                    {"sparse-random", [] { sparse(64 * kMiB, true); }},
                                                    {"sparse-regular", [] { sparse(64 * kMiB, false); }},
                                                    {"sparse-tenfold", [] { sparse(640 * kMiB, true); }}};
  const auto chosen = argc == 2 ? scenarios.find(argv[1]) : scenarios.end();
  if (chosen == scenarios.end()) return 2;
  chosen->second();
}
