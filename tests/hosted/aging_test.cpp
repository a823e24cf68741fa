// No byte is lost while pages are parked, spilled and brought back.
#include <fcntl.h>
#include <sys/resource.h>

#include <atomic>
#include <cstring>
#include <random>

#include "base/clock.h"
#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

long major_faults() {
  rusage usage{};
  getrusage(RUSAGE_THREAD, &usage);
  return usage.ru_majflt;
}

TEST_CASE("aging: the monitor parks a leak, which is spilled through io_uring with no pause") {
  if (!have_userfaultfd()) return;
  for (const Settings& kernel : {Settings{}, with_faults("old-kernel")}) {
    const Outcome outcome = passes(spilled().settings + kernel, [] {
      const Leak leak;
      leak.await_spill();
      EXPECT(counter("parkings") > 0 && counter("pauses") == 0 && counter("swaps_in_malloc") == 0);
      EXPECT(counter("ring_written_bytes") > leak.bytes() / 2 && status_field("RssAnon:") < 10 * 1024);
      EXPECT(leak.is_intact());
    });
    CHECK(outcome.errors.empty());
  }
}

TEST_CASE("aging: RUNTIME_UFFD=off parks nothing and needs no pause") {
  const Outcome outcome = passes(spilled_without_uffd().settings + Settings{"RUNTIME_PAUSE=off"}, [] {
    const std::jthread prevents_a_pause([](const std::stop_token& stop) {
      while (!stop.stop_requested()) std::this_thread::sleep_for(5ms);
    });
    const Leak leak(Shape{}.born_shared());
    leak.await_spill();
    EXPECT(counter("parkings") == 0 && counter("ring_written_bytes") == 0);
    EXPECT(counter("shared_bytes") > leak.bytes() / 2 && counter("pauses") == 0 && counter("swaps_in_malloc") == 0);
    EXPECT(counter("plain_written_bytes") > leak.bytes() / 2 && leak.is_intact());
  });
  CHECK(outcome.errors.empty());
}

TEST_CASE("cache: spilled pages stay cached, unless RUNTIME_CACHE is drop") {
  with_and_without_uffd([] {
    const Leak leak;
    leak.await_spill();
    const long before = major_faults();
    // The kernel may take a few of the 6144 pages at any time.
    EXPECT(leak.cached_share() > 0.99 && leak.is_intact() && major_faults() - before < 61);
  });
  with_and_without_uffd(
      [] {
        const Leak leak;
        EVENTUALLY(counter("spilled_bytes") > leak.bytes() / 2 && leak.cached_share() < 0.25);
        const long before = major_faults();
        EXPECT(leak.is_intact() && major_faults() > before);
      },
      {"RUNTIME_CACHE=drop"});
}

TEST_CASE("aging: threads write to old objects at random") {
  at_every_stage([](Leak& leak, const Stage& stage) {
    constexpr size_t kThreads = 4;
    std::vector<std::jthread> threads;
    for (size_t thread = 0; thread < kThreads; ++thread) {
      threads.emplace_back([&, thread] {
        std::mt19937_64 random(thread);
        for (int round = 0; round < 400; ++round) {
          const size_t index = random() % (leak.count() / kThreads) * kThreads + thread;
          EXPECT(leak.is_intact(index));
          leak.rewrite(index);
          std::this_thread::sleep_for(std::chrono::microseconds(random() % 1000));
        }
      });
    }
    threads.clear();
    EVENTUALLY(counter(stage.parked ? "faults" : "returned_bytes") > 0);
  });
}

TEST_CASE("aging: read(2) and write(2) use old objects") {
  at_every_stage([](Leak& leak, const Stage& stage) {
    std::array<int, 2> ends{};
    EXPECT(pipe(ends.data()) == 0);
    const auto size = static_cast<ssize_t>(leak.object_size());
    for (size_t from = 0; from < leak.count() / 2; from += 5003) {
      const size_t to = from + leak.count() / 2;
      EXPECT(write(ends[1], leak[from], leak.object_size()) == size);
      EXPECT(read(ends[0], leak[to], leak.object_size()) == size);
      EXPECT(leak.matches(from, leak.release(to)));
    }
    EXPECT(!stage.parked || counter("faults") > 0);
  });
}

TEST_CASE("aging: a late free or realloc") {
  at_every_stage([](Leak& leak, const Stage&) {
    for (size_t index = 0; index < leak.count(); index += 1009) {
      free(leak.release(index + 1));
      EXPECT(leak.matches(index, static_cast<std::byte*>(realloc(leak.release(index), 1000))));
    }
    // Whole spans too, whose addresses a new leak then takes.
    for (size_t index = leak.count() / 4; index < leak.count() / 2; ++index) free(leak.release(index));
    const Leak second;
    EXPECT(second.is_intact());
  });
}

TEST_CASE("aging: one hot page does not keep its span in RAM") {
  with_and_without_uffd([] {
    Leak leak;
    std::atomic<bool> done = false;
    std::thread user([&] {
      for (; !done; std::this_thread::sleep_for(100us)) {
        for (size_t index = 0; index < leak.count(); index += 8000) leak.rewrite(index);
      }
    });
    EVENTUALLY(leak.resident_share() < 0.25 && counter("spilled_bytes") > leak.bytes() / 4 * 3);
    done = true;
    user.join();
    EXPECT(leak.is_intact());
  });
}

TEST_CASE("aging: a table that is read constantly is never spilled") {
  if (!have_userfaultfd()) return;
  passes({"RUNTIME_STALE_MS=1500"}, [] {
    const Leak table;
    const auto until = std::chrono::steady_clock::now() + 5s;
    while (std::chrono::steady_clock::now() < until) EXPECT(table.is_intact());
    EXPECT(counter("faults") > 0 && counter("spilled_bytes") == 0);
  });
}

TEST_CASE("aging: writes to a parked span survive when only some of its pages can be taken back") {
  if (!have_userfaultfd()) return;
  passes(parked().settings + with_faults("odd-discards"), [] {
    Leak leak;
    parked().await(leak);
    // A few pages in each span, too few to make it hot.
    for (size_t index = 0; index < leak.count(); index += 70 * kPageSize / leak.object_size()) leak.rewrite(index);
    EXPECT(counter("faults") > 10);
    EVENTUALLY(counter("spilled_bytes") > leak.bytes() / 2);
    EXPECT(leak.is_intact());
  });
}

TEST_CASE("aging: without userfaultfd, a table that is only read stays off the disk until the reading stops") {
  passes({"RUNTIME_STALE_MS=500", "RUNTIME_UFFD=off"}, [] {
    // It is allocated before it is filled, so that even a slow machine does not take it for one that keeps growing.
    std::vector<void*> entries(12 * kKiB);
    for (void*& entry : entries) entry = malloc(kKiB);
    const Leak table({.object_size = kKiB, .bytes = 12 * kMiB, .allocate = [next = entries.begin()](size_t) mutable {
                        return *next++;
                      }});
    for (const Time until = now() + 3s; now() < until; std::this_thread::sleep_for(10ms)) EXPECT(table.is_intact());
    EXPECT(counter("examined_spans") > 0 && counter("disk_bytes") == 0);
    EVENTUALLY(counter("spilled_bytes") > table.bytes() / 2);
    EXPECT(table.is_intact());
  });
}

TEST_CASE("second round: pages that were read or rewritten leave RAM again") {
  with_and_without_uffd([] {
    Leak leak;
    // A read that comes while a span is still being written back is no return, so it may take a second one.
    const auto has_returned = [&] {
      leak.await_spill();
      EXPECT(leak.is_intact());
      std::this_thread::sleep_for(200ms);
      return counter("returned_bytes") > 0;
    };
    EVENTUALLY(has_returned());
    leak.await_spill();

    const uint64_t disk = counter("disk_bytes");
    for (size_t index = 0; index < leak.count(); ++index) leak.rewrite(index);
    leak.await_spill();
    EXPECT(counter("parkings") == 0 || counter("pauses") > 0);
    EVENTUALLY(counter("disk_bytes") < disk + leak.bytes() / 4);
    EXPECT(leak.is_intact());
  });
}

TEST_CASE("second round: a site that keeps returning is backed off") {
  with_and_without_uffd(
      [] {
        const Leak leak;
        leak.await_spill();
        // A collector that sweeps every five periods, in a host that is never idle.
        int sweeps_from_disk = 0;
        constexpr int kSweeps = 30;
        for (int sweep = 0; sweep < kSweeps; ++sweep) {
          sweeps_from_disk += leak.resident_share() < 0.5 ? 1 : 0;
          EXPECT(leak.is_intact());
          for (const auto until = std::chrono::steady_clock::now() + 100ms; std::chrono::steady_clock::now() < until;) {
          }
        }
        EXPECT(sweeps_from_disk >= 1 && sweeps_from_disk <= kSweeps / 4);
      },
      {"RUNTIME_CACHE=drop"});
}

TEST_CASE("second round: a scan gets readahead and a random touch does not") {
  with_and_without_uffd(
      [] {
        const Leak leak({.bytes = 128 * kMiB});
        EVENTUALLY(leak.cached_share() < 0.06 && counter("parked_bytes") == 0);
        const double before = leak.cached_share();
        std::mt19937_64 random(1);
        for (int touch = 0; touch < 200; ++touch, std::this_thread::sleep_for(2ms)) {
          EXPECT(leak.is_intact(random() % leak.count()));
        }
        EXPECT(counter("readaheads") == 0 && leak.cached_share() < before + 0.03);

        // The keeper turns it on, so the scan gives way to it after each step.
        constexpr size_t kSteps = 128;
        size_t steps_read_ahead = 0;
        for (size_t step = 0; step < kSteps; ++step, std::this_thread::sleep_for(2ms)) {
          const long faults = major_faults();
          for (size_t index = leak.count() * step / kSteps; index < leak.count() * (step + 1) / kSteps; ++index)
            EXPECT(leak.is_intact(index));
          steps_read_ahead +=
              major_faults() - faults < static_cast<long>(leak.bytes() / kSteps / kPageSize / 4) ? 1U : 0U;
        }
        EXPECT(counter("readaheads") > 0 && steps_read_ahead > kSteps / 4);
      },
      {"RUNTIME_STALE_MS=100", "RUNTIME_CACHE=drop"});
}

}  // namespace
}  // namespace stanch::test
