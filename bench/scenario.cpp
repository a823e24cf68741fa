// scenario NAME: a synthetic host for one of the runtime's promises. It prints "KEY VALUE" lines, and for the key
// "footprint" waits for a line while the driver measures it.  Those that wait for pages to go stale expect
// RUNTIME_STALE_MS=250.
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdlib>
#include <cstring>
#include <fstream>
#include <iostream>
#include <map>
#include <random>
#include <span>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "base/pages.h"
#include "base/random.h"
#include "tests/support/counters.h"

namespace {

using namespace std::chrono_literals;
using stanch::kGiB;
using stanch::kMiB;
using stanch::test::find_counter;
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

uint64_t sum(std::span<uint64_t* const> objects) {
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
  std::cout << "spilled_mb " << find_counter("spilled_bytes").value_or(0) / kMiB << "\nfaults "
            << find_counter("faults").value_or(0) << '\n';
}

/// A table grows to 256 MiB while requests update entries all over it. Each request is timed.
void growing_table() {
  constexpr size_t kEntries = 256 * kMiB / kObjectSize;
  constexpr size_t kUpdates = 2000;
  const auto dirtied_mb = [] {
    rusage usage{};
    getrusage(RUSAGE_SELF, &usage);
    return static_cast<double>(usage.ru_oublock) / 2048;
  };
  Objects table(kEntries);
  std::vector<double> waits(kEntries);
  stanch::Random random;
  double dirtied_before = 0;
  const auto began = Clock::now();
  for (size_t size = 1; size <= kEntries; ++size) {
    const auto asked = Clock::now();
    table[size - 1] = static_cast<uint64_t*>(std::memset(malloc(kObjectSize), 1, kObjectSize));
    for (size_t update = 0; update < kUpdates; ++update) ++*table[random.below(size)];
    waits[size - 1] = seconds_since(asked);
    if (size == kEntries / 4 * 3) dirtied_before = dirtied_mb();
  }
  std::cout << "seconds " << seconds_since(began) << "\nlate_dirtied_mb " << dirtied_mb() - dirtied_before;
  std::ranges::sort(waits);
  std::cout << "\np99_us " << waits[kEntries / 100 * 99] * 1e6 << "\ndigest " << sum(table) % 1000 << '\n';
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

/// Leaks 240 MiB in 24 s. A hundred old objects a second are looked up, or all of them are read every four seconds.
void reread(bool scans) {
  constexpr size_t kSteps = 240;
  constexpr size_t kInStep = kMiB / kObjectSize;
  Objects leak(kSteps * kInStep);
  stanch::Random random;
  uint64_t total = 0;
  measure_footprint("start_kb");
  const auto began = Clock::now();
  for (size_t step = 1; step <= kSteps; ++step) {
    const std::span old(leak.data(), step * kInStep);
    for (uint64_t*& object : old.last(kInStep))
      object = static_cast<uint64_t*>(std::memset(malloc(kObjectSize), 1, kObjectSize));
    for (int lookup = 0; !scans && lookup < 10; ++lookup) total += *old[random.below(old.size())];
    if (scans && step % 40 == 20) total += sum(old);
    if (step > kSteps / 2 && step % 5 == 2) measure_footprint(("late_kb_" + std::to_string(step)).c_str());
    std::this_thread::sleep_until(began + step * 100ms);
  }
  std::cout << "digest " << total % 1000 << '\n';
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
  // The heap waits this long too. A hypervisor takes back memory that stays free, and its next touch is then slow.
  std::this_thread::sleep_for(32 * kStale);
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
    quiet = std::exchange(merged, find_counter("merged_bytes").value_or(0)) == find_counter("merged_bytes").value_or(0)
                ? quiet + 1
                : 0;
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

/// Inserts 200 MB into a map that nothing ever trims, and times each insert.
void leaking_map(size_t value_size) {
  std::map<size_t, std::string> map;
  std::vector<double> waits(200 * kMiB / (value_size + 100));
  const auto began = Clock::now();
  for (size_t key = 0; key < waits.size(); ++key) {
    const auto asked = Clock::now();
    map.try_emplace(key, value_size, 'x');
    waits[key] = seconds_since(asked);
  }
  std::cout << "seconds " << seconds_since(began);
  std::ranges::sort(waits);
  std::cout << "\np99_us " << waits[waits.size() / 100 * 99] * 1e6 << "\np999_us "
            << waits[waits.size() / 1000 * 999] * 1e6 << "\ndigest " << map.size() << '\n';
}

/// Of the other threads, while this one sleeps.
long wake_ups() {
  const auto others = [] {
    rusage all{}, own{};
    getrusage(RUSAGE_THREAD, &own);
    getrusage(RUSAGE_SELF, &all);
    return all.ru_nvcsw - own.ru_nvcsw;
  };
  const long before = others();
  std::this_thread::sleep_for(5s);
  return others() - before;
}

void idle() {
  std::cout << "fresh " << wake_ups() << '\n';
  Objects leak(64 * kMiB / kObjectSize);
  fill(leak, 1);
  std::this_thread::sleep_for(8 * kStale);
  for (uint64_t* object : std::exchange(leak, {})) free(object);
  std::this_thread::sleep_for(40 * kStale);
  std::cout << "freed " << wake_ups() << '\n';
}

/// At 200 MB a second, which a disk can follow.
void leak_steadily(size_t bytes, bool is_measured) {
  const auto began = Clock::now();
  for (size_t step = 1; step <= bytes / kMiB; ++step) {
    Objects leak(kMiB / kObjectSize);
    fill(leak, 1);
    if (is_measured && step % 256 == 0) measure_footprint("peak_kb");
    std::this_thread::sleep_until(began + step * 5ms);
  }
}

void fork_time() {
  leak_steadily(2 * kGiB, false);
  std::this_thread::sleep_for(8 * kStale);
  std::array<double, 9> times{};
  for (double& time : times) {
    const auto began = Clock::now();
    const pid_t child = fork();
    if (child == 0) _exit(0);
    time = seconds_since(began);
    waitpid(child, nullptr, 0);
  }
  std::ranges::sort(times);
  std::cout << "ms " << times[times.size() / 2] * 1000 << "\ndigest 0\n";
}

void huge_leak() {
  measure_footprint("start_kb");
  leak_steadily(20 * kGiB, true);
  std::ifstream maps("/proc/self/maps");
  std::cout << "mappings " << std::count(std::istreambuf_iterator<char>(maps), {}, '\n') << '\n';
}

}  // namespace

int main(int argc, char** argv) {
  const std::map<std::string, void (*)()> scenarios{{"hot-table", hot_table},
                                                    {"growing-table", growing_table},
                                                    {"rewrite", rewrite},
                                                    {"read-back", read_back},
                                                    {"looked-up", [] { reread(false); }},
                                                    {"scanned", [] { reread(true); }},
                                                    {"map-of-100", [] { leaking_map(100); }},
                                                    {"map-of-1000", [] { leaking_map(1000); }},
                                                    {"idle", idle},
                                                    {"fork", fork_time},
                                                    {"20-gb", huge_leak},
                                                    {"sparse-random", [] { sparse(64 * kMiB, true); }},
                                                    {"sparse-regular", [] { sparse(64 * kMiB, false); }},
                                                    {"sparse-tenfold", [] { sparse(640 * kMiB, true); }}};
  const auto chosen = argc == 2 ? scenarios.find(argv[1]) : scenarios.end();
  if (chosen == scenarios.end()) return 2;
  chosen->second();
}
