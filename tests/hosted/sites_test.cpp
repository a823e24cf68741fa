// Which sites are promoted, and what the heap does with their spans.
#include <atomic>
#include <cstring>

#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

[[gnu::noinline]] void* xmalloc(size_t size) {
  void* object = malloc(size);
  EXPECT(object != nullptr);
  return object;
}

TEST_CASE("sites: a program that does not leak is silent, promotes nothing and gets no thread") {
  const Outcome outcome = passes({"RUNTIME_STALE_MS=20"}, [] {
    std::vector<void*> window(200);
    for (size_t round = 0; round < 3'000'000; ++round) {
      free(std::exchange(window[round % window.size()], malloc(16 + round % 300)));
    }
    EXPECT(counter("samples") > 10 && counter("promotions") == 0 && status_field("Threads:") == 1);
  });
  CHECK(outcome.errors.empty());
}

TEST_CASE("sites: RUNTIME_MODE=off is jemalloc alone") {
  passes({"RUNTIME_MODE= OFF ", "RUNTIME_STALE_MS=1"}, [] {
    const Leak leak;
    EXPECT(counter("samples") == 0 && counter("span_bytes") == 0 && status_field("Threads:") == 1);
  });
}

TEST_CASE("sites: a leak is told from a busy caller of the same wrapper") {
  with_and_without_uffd([] {
    std::vector<void*> hot(4096);
    size_t round = 0;
    const Leak leak({.allocate =
                         [&](size_t size) {
                           free(std::exchange(hot[++round % hot.size()], std::memset(xmalloc(size), 1, size)));
                           void* leaked = xmalloc(size);
                           asm volatile("");  // Not a tail call.
                           return leaked;
                         },
                     .is_born_shared = true});
    std::atomic<bool> done = false;
    std::thread user([&] {
      while (!done) std::memset(hot[++round % hot.size()], 2, leak.object_size());
    });
    leak.await_spill();
    done = true;
    user.join();
  });
}

TEST_CASE("sites: leaks of any size leave RAM") {
  for (const size_t size : {8UL, 48UL, 3000UL, 20'000UL, 200'000UL, 1'000'000UL, 9 * kMiB + 1}) {
    with_and_without_uffd([&] {
      const Leak leak({.object_size = size, .bytes = std::max(32 * kMiB, 12 * size)});
      leak.await_spill();
      EXPECT(leak.is_intact());
    });
  }
}

TEST_CASE("sites: one buffer that grows by realloc leaves RAM") {
  with_and_without_uffd([] {
    constexpr size_t kStep = 100'000;
    constexpr size_t kSteps = 640;
    char* log = nullptr;
    for (size_t step = 0; step < kSteps; ++step) {
      log = static_cast<char*>(realloc(log, (step + 1) * kStep));
      std::memset(log + step * kStep, static_cast<int>(step % 100 + 1), kStep);
    }
    EVENTUALLY(counter("spilled_bytes") > kSteps * kStep / 4 * 3);
    for (size_t at = 0; at < kSteps * kStep; at += 1000) EXPECT(log[at] == static_cast<char>(at / kStep % 100 + 1));
  });
}

TEST_CASE("sites: a site that leaks one object in fifty fills its spans with survivors") {
  passes({"RUNTIME_STALE_MS=1000"}, [] {
    constexpr size_t kLeaked = 200'000;
    std::vector<void*> window(49);
    // Samples are spaced in time, so how much leaks before the promotion depends on the machine's speed.
    for (size_t leaked = 0; leaked < kLeaked;) {
      leaked += counter("promotions") != 0 ? 1000 : 0;
      for (size_t round = 0; round < size_t{1000} * 50; ++round) {
        void* object = xmalloc(128);
        if (round % 50 != 49) free(std::exchange(window[round % 50], object));
      }
    }
    EXPECT(counter("span_bytes") >= kLeaked * 128 && counter("span_bytes") < kLeaked * 128 * 5 / 4);
  });
}

template <size_t Site>
[[gnu::noinline]] void* leak_from(size_t size) {
  return std::memset(xmalloc(size), Site % 251, size);
}

TEST_CASE("sites: hundreds of small ones share their spans, and leave RAM") {
  with_and_without_uffd([] {
    constexpr size_t kStacks = 128;
    static constexpr std::array<size_t, 4> kSizes{48, 200, 450, 1000};
    const auto stacks = []<size_t... Site>(std::index_sequence<Site...>) { return std::array{leak_from<Site>...}; }
    (std::make_index_sequence<kStacks>());
    size_t leaked = 0;
    const auto leak_a_little = [&] {
      for (size_t index = 0; index < kStacks * kSizes.size(); ++index) {
        stacks[index % kStacks](kSizes[index / kStacks]);
        leaked += kSizes[index / kStacks];
      }
      std::this_thread::sleep_for(8ms);
    };
    EVENTUALLY((leak_a_little(), counter("promotions") >= 3 * kStacks && counter("spilled_bytes") > leaked / 3));
    // With a span for each site, what is not spilled would be at least this.
    EVENTUALLY(counter("span_bytes") < counter("spilled_bytes") + counter("promotions") * kBlockSize / 2);
  });
}

TEST_CASE("sites: a site that empties gives back its memory and returns to jemalloc") {
  passes({"RUNTIME_STALE_MS=1000"}, [] {
    const long before = status_field("RssAnon:");
    Leak leak({.bytes = 64 * kMiB});
    EXPECT(counter("promotions") == 1);
    std::thread([&] { leak.free_all(); }).join();
    EVENTUALLY(status_field("RssAnon:") < before + 16 * 1024);
    EVENTUALLY((free(malloc(kMiB)), counter("demotions") == 1 && counter("span_bytes") < 4 * kMiB));
    EVENTUALLY(status_field("Threads:") == 1);
  });
}

TEST_CASE("sites: threads that come and go leave no spans behind") {
  passes({"RUNTIME_STALE_MS=1000"}, [] {
    const auto leak_some = [](size_t count) {
      for (size_t index = 0; index < count; ++index) std::memset(xmalloc(512), 1, 512);
    };
    std::thread(leak_some, 20'000).join();
    const uint64_t before = counter("span_bytes");
    for (int thread = 0; thread < 1000; ++thread) std::thread(leak_some, 2).join();
    EXPECT(before > 4 * kMiB && counter("span_bytes") < before + 4 * kMiB);
  });
}

TEST_CASE("sites: metadata and page tables stay flat") {
  with_and_without_uffd([] {
    const auto leak_more = [](size_t bytes) {
      const uint64_t spilled = counter("spilled_bytes");
      for (size_t at = 0; at < bytes; at += 16) *static_cast<char*>(xmalloc(16)) = 1;
      EVENTUALLY(counter("spilled_bytes") > spilled + bytes - 6 * kMiB && counter("parked_bytes") == 0);
    };
    std::vector<long> costs;
    for (const size_t bytes : {32 * kMiB, 256 * kMiB}) {
      leak_more(bytes);
      costs.push_back(status_field("VmPTE:") * 1024 + static_cast<long>(counter("metadata_bytes")));
    }
    EXPECT(costs[1] - costs[0] < static_cast<long>(256 * kMiB / 150));
  });
}

}  // namespace
}  // namespace stanch::test
