// Memory is anonymous while it fits, and overflows to the spill file when it does not.
#include <sys/mman.h>

#include <sys/wait.h>
#include <algorithm>
#include <cstring>
#include <fstream>
#include <random>
#include <thread>

#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

/// Pretends that the machine has 200 MB, of which `available_kb` are free.
void set_available(int available_kb) {
  const std::string text = "MemTotal: 200000 kB\nMemAvailable: " + std::to_string(available_kb) + " kB\n";
  static bool is_mounted = false;
  std::exchange(is_mounted, true) ? void(std::ofstream("/mnt/meminfo") << text) : fake_meminfo(text);
}

template <size_t kStack, size_t kSize = 700>
[[gnu::noinline]] std::byte* keep_from_stack() {
  return static_cast<std::byte*>(std::memset(malloc(kSize), kStack, kSize));
}

template <size_t... kStacks>
std::array<std::byte*, sizeof...(kStacks)> keep_from_each(std::index_sequence<kStacks...> /*unused*/) {
  return {keep_from_stack<kStacks>()...};
}

TEST_CASE("allowance: at nine tenths of the limit, a growing site stays anonymous and off the disk") {
  if (!have_root()) return;
  with_and_without_uffd(
      [] {
        set_available(20'000);
        const Leak table({256, 48 * kMiB});
        std::this_thread::sleep_for(1s);
        EXPECT(counter("span_bytes") > table.bytes() / 2 && counter("shared_bytes") == 0);
        EXPECT(counter("disk_bytes") == 0 && counter("parkings") == 0 && lseek(STDERR_FILENO, 0, SEEK_END) == 0);
      },
      {"RUNTIME_STALE_MS=30000"});
}

TEST_CASE("allowance: a table that one site loads and another updates keeps its size") {
  passes({"RUNTIME_STALE_MS=2000"}, [] {
    std::vector<std::byte*> table(100'000);
    const auto began = std::chrono::steady_clock::now();
    std::ranges::generate(table, keep_from_stack<1>);
    std::this_thread::sleep_for(std::chrono::steady_clock::now() - began);
    const uint64_t loaded = counter("span_bytes");
    std::mt19937 random(1);
    for (size_t count = 0; count < table.size(); ++count)
      free(std::exchange(table[random() % table.size()], keep_from_stack<2>()));
    EXPECT(counter("promotions") >= 2 && counter("span_bytes") < loaded + loaded / 8);
  });
}

TEST_CASE("allowance: past it, a leak is born in the file and written long before its thirty seconds") {
  if (!have_root()) return;
  with_and_without_uffd(
      [] {
        set_available(7'500);
        const Leak leak({256, 64 * kMiB});
        EXPECT(counter("overflow_bytes") > leak.bytes() / 4 * 3 && counter("born_cold_bytes") == 0);
        leak.await_spill();
        EXPECT(leak.is_intact());
      },
      {"RUNTIME_STALE_MS=30000"});
}

TEST_CASE(
    "allowance: a file that could not all be copied is shared again after a fork, and the child keeps its bytes") {
  if (!have_root()) return;
  with_and_without_uffd(
      [] {
        set_available(7'500);
        Leak leak({256, 64 * kMiB});
        leak.await_spill();
        for (const bool child_stays : {false, true}) {
          std::array<int, 2> ends{};
          EXPECT(pipe(ends.data()) == 0);
          const uint64_t before = counter("reshared_bytes");
          const pid_t child = fork();
          if (child == 0) {
            char byte = 0;
            _exit((!child_stays || read(ends[0], &byte, 1) == 1) && leak.is_intact() ? 0 : 1);
          }
          if (child_stays) set_available(2'000);
          for (size_t index = 0; index < leak.count(); index += 16) leak.rewrite(index);
          EVENTUALLY((leak.rewrite(0), counter("shared_bytes") > leak.bytes() / 2));
          int status = -1;
          EXPECT(write(ends[1], "x", 1) == 1 && waitpid(child, &status, 0) == child && status == 0);
          EXPECT(leak.is_intact() && counter("reshared_bytes") > before);
        }
      },
      {"RUNTIME_STALE_MS=30000"});
}

TEST_CASE("allowance: RUNTIME_MEMORY_LIMIT makes a leak overflow where no limit can be seen") {
  passes({"RUNTIME_STALE_MS=30000", "RUNTIME_MEMORY_LIMIT=32M"}, [] {
    const Leak leak({256, 96 * kMiB});
    EXPECT(counter("overflow_bytes") > leak.bytes() / 2 && leak.is_intact());
  });
}

TEST_CASE("allowance: a large sample that waits for stock does not keep the keeper from bringing it") {
  passes({"RUNTIME_STALE_MS=30000", "RUNTIME_MEMORY_LIMIT=32M", "RUNTIME_REPORT=/dev/null"}, [] {
    // Each block is larger than the stock that is left, and comes from a stack of its own.
    [&]<size_t... kStacks>(std::index_sequence<kStacks...> /*unused*/) {
      ((keep_from_stack<kStacks, 12 * kMiB>(), std::this_thread::sleep_for(300ms)), ...);
    }
    (std::make_index_sequence<6>());
    EXPECT(counter("overflow_bytes") >= 36 * kMiB && counter("overdue_bytes") == 0);
  });
}

TEST_CASE("allowance: with half of the reserve gone malloc waits for room, but not for good") {
  if (!have_root()) return;
  with_and_without_uffd(
      [] {
        set_available(60'000);
        const Leak leak({256, 48 * kMiB});
        EXPECT(counter("waits_for_room") == 0);
        set_available(2'000);
        const auto allocate_for = [](std::chrono::milliseconds time) {
          for (const auto end = std::chrono::steady_clock::now() + time; std::chrono::steady_clock::now() < end;)
            free(keep_from_stack<1>());
          return counter("waits_for_room");
        };
        while (allocate_for(10ms) == 0) continue;
        const uint64_t waits = allocate_for(2200ms);
        EXPECT(allocate_for(300ms) == waits && leak.is_intact());
      },
      {"RUNTIME_STALE_MS=30000"});
}

TEST_CASE("allowance: when the reserve runs low, anonymous spans make room") {
  if (!have_root()) return;
  with_and_without_uffd(
      [] {
        set_available(60'000);
        const Leak leak({256, 48 * kMiB});
        EXPECT(counter("disk_bytes") == 0);
        set_available(2'000);
        leak.await_spill();
        EXPECT(counter("parkings") + counter("pauses") > 0 && leak.is_intact());
      },
      {"RUNTIME_STALE_MS=30000"});
}

TEST_CASE("allowance: when memory is nearly gone, call stacks that have never been seen overflow too") {
  if (!have_root()) return;
  with_and_without_uffd(
      [] {
        set_available(2'000);
        const Leak leak({256, 8 * kMiB});
        std::array<std::byte*, 200> objects{};
        for (int round = 0; round < 40; ++round) objects = keep_from_each(std::make_index_sequence<200>());
        EXPECT(counter("diverted_bytes") > 4 * kMiB);
        EXPECT(std::ranges::count(objects, "rw-s", permissions_of) > 150 && objects[7][699] == std::byte{7});
      },
      {"RUNTIME_STALE_MS=30000"});
}

void map_idle_buffers(int count) {
  for (int buffer = 0; buffer < count; ++buffer, std::this_thread::sleep_for(20ms))
    *static_cast<char*>(mmap(nullptr, 32 * kMiB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)) = 1;
}

TEST_CASE("allowance: mappings that would not fit stop taking disk once many have stayed untouched") {
  if (!have_root()) return;
  with_and_without_uffd(
      [] {
        set_available(30'000);
        map_idle_buffers(64);
        EXPECT(counter("mapped_bytes") > kGiB && counter("overflow_bytes") != 0);
        EXPECT(counter("overflow_bytes") < counter("mapped_bytes") / 3);
      },
      {"RUNTIME_STALE_MS=30000"});
}

TEST_CASE("allowance: mappings that are barely touched take next to no disk") {
  with_and_without_uffd([] {
    map_idle_buffers(32);
    EVENTUALLY(counter("examined_spans") > 100);
    EXPECT(counter("mapped_bytes") > 256 * kMiB && counter("disk_bytes") < 2 * kMiB);
  });
}

}  // namespace
}  // namespace stanch::test
