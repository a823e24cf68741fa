// Reading memory limits from trees of files like the kernel's, and what follows from them.
#include "base/pressure.h"

#include <doctest/doctest.h>

#include <filesystem>
#include <fstream>
#include <map>
#include <random>

#include "base/pages.h"

namespace stanch::test {
namespace {

MemoryLimit read_tree(std::map<std::string, std::string> files, std::optional<uint64_t> stated = {}) {
  std::string root = std::filesystem::temp_directory_path() / "limits-XXXXXX";
  REQUIRE(mkdtemp(root.data()) != nullptr);
  files.emplace("proc/meminfo", "MemTotal:  1000 kB\nMemFree:  1 kB\nMemAvailable:  600 kB\n");
  for (const auto& [name, text] : files) {
    const std::filesystem::path path = std::filesystem::path(root) / name;
    create_directories(path.parent_path());
    std::ofstream(path) << text;
  }
  const MemoryLimit memory = MemoryLimitReader().read(stated, root);
  std::filesystem::remove_all(root);
  return memory;
}

TEST_CASE("limits: one that is stated counts against the container, or else against the process") {
  std::map<std::string, std::string> files{{"proc/thread-self/status", "RssAnon:  100 kB\nVmPTE:  4 kB\n"}};
  CHECK(read_tree(files, 256 * kKiB).headroom == 148 * kKiB);
  CHECK(!read_tree(files, 2000 * kKiB).is_stated);
  files.insert({{"proc/thread-self/cgroup", "0::/\n"},
                {"proc/thread-self/mountinfo", "1 1 0:1 / /cgroup rw - cgroup2 none rw\n"},
                {"cgroup/memory.max", "max\n"},
                {"cgroup/memory.current", "204800\n"}});
  const MemoryLimit memory = read_tree(files, 256 * kKiB);
  CHECK((memory.is_stated && memory.limit == 256 * kKiB && memory.headroom == 56 * kKiB && memory.is_shared()));
  CHECK(!read_tree(files, 128 * kKiB).is_shared());
  CHECK(read_tree(files, 128 * kKiB).headroom == 22 * kKiB);
}

TEST_CASE("limits: with no cgroup, the machine's available memory") {
  const MemoryLimit memory = read_tree({});
  CHECK((!memory.is_cgroup && memory.limit == 1000 * kKiB && memory.headroom == 600 * kKiB));
  CHECK(read_tree({{"proc/meminfo", "nonsense"}}).limit == 0);
}

TEST_CASE("limits: the ancestor with the least headroom counts, and idle cache is no use") {
  const MemoryLimit memory = read_tree(
      {{"proc/thread-self/cgroup", "0::/pod/app\n"},
       {"proc/thread-self/mountinfo",
        "1 0 0:1 / / rw - ext4 /dev/a rw\n2 1 0:2 / /c\\040g rw shared:4 - cgroup2 none rw\n"},
       {"c g/pod/app/memory.max", "300000\n"},
       {"c g/pod/app/memory.current", "1000\n"},
       {"c g/pod/memory.max", "max\n"},
       {"c g/pod/memory.high", "500000\n"},
       {"c g/pod/memory.current", "490000\n"},
       {"c g/pod/memory.stat", "file_mapped 20000\nfile_dirty 30000\ninactive_file 90000\nactive_file 10000\n"}});
  CHECK((memory.is_cgroup && memory.limit == 500'000));
  CHECK(memory.headroom_without_cache == 110'000);
  CHECK(memory.headroom == 80'000);
}

TEST_CASE("limits: shared memory that is mapped counts once") {
  const MemoryLimit memory = read_tree({{"proc/thread-self/cgroup", "0::/\n"},
                                        {"proc/thread-self/mountinfo", "2 1 0:2 / /c rw - cgroup2 none rw\n"},
                                        {"c/memory.max", "512000\n"},
                                        {"c/memory.current", "450000\n"},
                                        {"c/memory.stat", "shmem 200000\nfile_mapped 201000\ninactive_file 250000\n"}});
  CHECK((memory.headroom_without_cache == 312'000 && memory.headroom == 311'000));
}

TEST_CASE("limits: the kernel's caches that outlast the page cache are no headroom, up to a sixteenth of the limit") {
  const auto headroom = [](const char* statistics) {
    return read_tree({{"proc/thread-self/cgroup", "0::/\n"},
                      {"proc/thread-self/mountinfo", "2 1 0:2 / /c rw - cgroup2 none rw\n"},
                      {"c/memory.max", "160000\n"},
                      {"c/memory.current", "160000\n"},
                      {"c/memory.stat", statistics}})
        .headroom;
  };
  CHECK(headroom("inactive_file 50000\nslab_reclaimable 7000\n") == 57'000);
  CHECK(headroom("inactive_file 2000\nslab_reclaimable 7000\n") == 4'000);
  CHECK(headroom("slab_reclaimable 80000\n") == 70'000);
}

TEST_CASE("limits: cgroup v1 in a container, whose mount hides its ancestors") {
  const MemoryLimit memory = read_tree(
      {{"proc/thread-self/cgroup", "5:cpu:/other\n4:blkio,memory:/docker/a\n0::/\n"},
       {"proc/thread-self/mountinfo",
        "2 1 0:2 /docker/a /memory ro - cgroup cgroup rw,blkio,memory\n"
        "3 1 0:3 /docker/a /cpu ro - cgroup cgroup rw,cpu\n"},
       {"memory/memory.limit_in_bytes", "9223372036854771712\n"},
       {"memory/memory.usage_in_bytes", "150000\n"},
       {"memory/memory.stat", "inactive_file 7\nhierarchical_memory_limit 200000\ntotal_inactive_file 40000\n"}});
  CHECK((memory.is_cgroup && memory.limit == 200'000 && memory.headroom == 90'000));
}

TEST_CASE("pressure: less headroom never means a longer wait, and plenty changes nothing") {
  std::mt19937_64 random(1);
  for (int round = 0; round < 10'000; ++round) {
    const uint64_t limit = (16 * kMiB) << random() % 16;
    const Duration stale = 1ms * static_cast<int>(1 + random() % 100'000);
    const uint64_t more = random() % limit + 1;
    const uint64_t less = random() % more;
    const auto easy = pressure::Response::to({limit, more, more}, stale);
    const auto hard = pressure::Response::to({limit, less, less}, stale);
    REQUIRE((0ns < hard.promotion_period && hard.promotion_period <= hard.period && hard.period <= easy.period));
    REQUIRE((hard.promotion_period <= easy.promotion_period && easy.period <= stale && hard.is_tight >= hard.is_short));
    if (more > limit / 2) REQUIRE((easy.period == stale && !easy.is_tight));
  }
  CHECK(pressure::Response::to({128 * kMiB, 16 * kMiB, 16 * kMiB}, 30s).period < 1s);
}

}  // namespace
}  // namespace stanch::test
