// Merged objects keep their bytes through frees, writes and forks.
#include <sys/mman.h>

#include <random>

#include "base/kernel/proc.h"
#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

const Settings kNoDisk{"RUNTIME_SPILL_DIR=none"};

void with_and_without_a_disk(const std::function<void()>& body) {
  with_and_without_uffd(body);
  with_and_without_uffd(body, kNoDisk);
}

/// Frees all but about one object in `one_in`, at random or, with no seed, at that exact stride.
void thin_out(Leak& leak, size_t one_in, uint64_t seed) {
  std::mt19937_64 random(seed);
  for (size_t index = 0; index < leak.count(); ++index) {
    if ((seed != 0 ? random() : index) % one_in != 0) free(leak.release(index));
  }
}

size_t live_pages(const Leak& leak) {
  std::vector<uintptr_t> pages;
  for (size_t index = 0; index < leak.count(); ++index) {
    if (leak[index] != nullptr) pages.push_back(address_of(leak[index]) / kPageSize);
  }
  std::ranges::sort(pages);
  return static_cast<size_t>(std::unique(pages.begin(), pages.end()) - pages.begin());
}

void await_merge(const Leak& leak) {
  const size_t bytes = live_pages(leak) * kPageSize;
  EVENTUALLY(counter("merged_bytes") >= bytes / 4 * 3 && counter("parked_bytes") == 0);
}

size_t mappings() {
  size_t count = 0;
  proc::for_each_line("/proc/self/maps", [&](std::string_view) { ++count; });
  return count;
}

TEST_CASE("merge: sparse pages share frames, whether the survivors are random or regular") {
  for (const uint64_t seed : {0, 1}) {
    with_and_without_a_disk([&] {
      Leak leak;
      thin_out(leak, 16, seed);
      await_merge(leak);
      EXPECT(counter("frame_bytes") < counter("merged_bytes") / 4);
      EVENTUALLY(counter("disk_bytes") < leak.bytes() / 4);
      const long private_memory = status_field("RssAnon:");
      EXPECT(leak.is_intact());
      EVENTUALLY(status_field("RssAnon:") < private_memory + 256);
    });
  }
}

TEST_CASE("merge: a write splits one page off, which is merged again once it is stale") {
  with_and_without_a_disk([] {
    Leak leak;
    thin_out(leak, 16, 2);
    await_merge(leak);
    const uint64_t merges = counter("merges");
    const long merged = status_field("RssAnon:");
    for (size_t index = 0; index < leak.count(); ++index) {
      if (leak[index] != nullptr) leak.rewrite(index);
    }
    EXPECT(leak.is_intact());
    EVENTUALLY(counter("merges") > merges && status_field("RssAnon:") < merged + 2048);
    EXPECT(leak.is_intact());
  });
}

TEST_CASE("merge: frames are released with their objects") {
  with_and_without_a_disk([] {
    Leak leak;
    thin_out(leak, 8, 3);
    await_merge(leak);
    const uint64_t frames = counter("frame_bytes");
    thin_out(leak, 8, 4);
    EVENTUALLY(counter("frame_bytes") < frames * 2 / 3);
    EXPECT(leak.is_intact());
    leak.free_all();
    // The span that the site allocates from may have been born in the file, and then some stock is kept too.
    EVENTUALLY(counter("frame_bytes") == 0 && counter("merged_bytes") == 0 && counter("disk_bytes") <= 3 * kChunkSize &&
               mappings() < 300);
  });
}

TEST_CASE("merge: spilled pages that become sparse stop wasting the disk") {
  with_and_without_uffd([] {
    Leak leak;
    leak.await_spill();
    thin_out(leak, 16, 5);
    await_merge(leak);
    EVENTUALLY(counter("disk_bytes") < leak.bytes() / 4);
    EXPECT(leak.is_intact());
  });
}

/// A random history of frees, writes and new leaks, with children that check their snapshots while it goes on.
void random_history(uint64_t seed) {
  constexpr std::array<size_t, 6> kSizes{8, 48, 96, 256, 640, 1280};
  std::mt19937_64 random(seed);
  std::vector<Leak> leaks;
  std::vector<pid_t> children;
  const auto all_intact = [&] { return std::ranges::all_of(leaks, [](const Leak& leak) { return leak.is_intact(); }); };
  for (int step = 0; step < 40 || counter("merges") < 20; ++step, std::this_thread::sleep_for(random() % 30 * 1ms)) {
    const uint64_t roll = leaks.empty() ? 0 : random() % 6;
    Leak& leak = roll == 0 ? leaks.emplace_back(Shape{kSizes[random() % kSizes.size()], 5 * kMiB})
                           : leaks[random() % leaks.size()];
    if (roll <= 1) thin_out(leak, roll == 0 ? 4 + random() % 60 : 2, random() % 3 == 0 ? 0 : random());
    for (size_t index = 0; (roll == 2 || roll == 3) && index < leak.count();
         index += 1 + random() % (roll == 2 ? 3 : 300)) {
      if (leak[index] != nullptr) leak.rewrite(index);
    }
    if (roll == 4) EXPECT(all_intact());
    if (roll == 5 && children.emplace_back(fork()) == 0) {
      Leak own({256, 4 * kMiB});
      thin_out(own, 10, 1);
      std::this_thread::sleep_for(200ms);
      _exit(all_intact() && own.is_intact() ? 0 : 1);
    }
  }
  EXPECT(all_intact());
  std::ranges::for_each(children, expect_clean_exit);
}

TEST_CASE("merge: objects keep their bytes through random frees, writes and forks") {
  for (const uint64_t seed : {1, 2}) with_and_without_a_disk([&] { random_history(seed); });
  if (have_userfaultfd()) passes(spilled().settings + with_faults("old-kernel,random:200"), [] { random_history(3); });
}

TEST_CASE("merge: the host's own mappings count against the budget") {
  const uint64_t limit = proc::number("/proc/sys/vm/max_map_count").value_or(0);
  if (!have(limit > 10'000 && limit < 300'000, "an ordinary vm.max_map_count")) return;
  with_and_without_uffd(
      [&] {
        const size_t budget = limit / 8 * 5 / 8 * 7;
        for (size_t index = mappings(); index < budget - 300; ++index) {
          EXPECT(mmap(nullptr, kPageSize, index % 2 == 0 ? PROT_NONE : PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) !=
                 MAP_FAILED);
        }
        Leak leak;
        thin_out(leak, 100, 6);
        EVENTUALLY(counter("merges") > 0);
        KeeperAtWork().await(500ms);
        EXPECT(mappings() < budget + 50 && leak.is_intact());
      },
      kNoDisk);
}

TEST_CASE("merge: with no disk but swap, dense stale pages are offered to it") {
  if (!have_root()) return;
  with_and_without_uffd(
      [] {
        // The kernel takes the advice with or without swap, so the runtime need only believe that there is some.
        fake_meminfo("SwapFree: 1000000 kB\n");
        const Leak leak;
        EVENTUALLY(counter("offered_to_swap_bytes") > leak.bytes() / 2);
        EXPECT(counter("merges") == 0 && leak.is_intact());
      },
      kNoDisk);
}

}  // namespace
}  // namespace stanch::test
