// Our threads do not show among those of the host.
#include <fcntl.h>
#include <sched.h>
#include <sys/resource.h>

#include <cstring>

#include "base/check.h"
#include "base/kernel/proc.h"
#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

TEST_CASE("threads: ours take no policy or CPU set from the one that starts them") {
  with_and_without_uffd([] {
    cpu_set_t all;
    cpu_set_t one{};
    CPU_SET(sched_getcpu(), &one);
    const sched_param none{};
    EXPECT(sched_getaffinity(0, sizeof all, &all) == 0 && sched_setaffinity(0, sizeof one, &one) == 0);
    EXPECT(sched_setscheduler(0, SCHED_BATCH, &none) == 0);
    Leak().await_spill();
    int ours = 0;
    proc::for_each_numbered("/proc/self/task", [&](int id) {
      if (id == gettid() || sched_getaffinity(id, sizeof one, &one) != 0) return;
      EXPECT(sched_getscheduler(id) != SCHED_BATCH && CPU_EQUAL(&one, &all));
      ++ours;
    });
    EXPECT(ours > 0);
  });
}

TEST_CASE("threads: a program that counts them as it forks finds only its own") {
  at_every_stage([](Leak&, const Stage&) {
    const auto count = [] {
      FILE* status = fopen("/proc/self/stat", "r");
      std::array<char, 64> field{};
      for (int index = 0; index < 20; ++index) EXPECT(fscanf(status, "%63s", field.data()) == 1);
      fclose(status);
      return leading_number(field.data());
    };
    EVENTUALLY(in_child([] {}), count() == 1);
    EXPECT(count() > 1);
  });
}

TEST_CASE("threads: a server that forbids itself new ones is still protected") {
  if (!have_root()) return;
  const Outcome outcome = passes(spilled().settings, [] {
    const rlimit none{0, 0};
    EXPECT(setuid(kNobody) == 0 && setrlimit(RLIMIT_NPROC, &none) == 0 && fork() == -1);
    std::this_thread::sleep_for(2500ms);  // An idle keeper would have left by now.
    Leak(Shape{}.born_shared()).await_spill();
  });
  CHECK(outcome.messages("cannot start") == 0);
}

TEST_CASE("threads: our work takes little more of a stack than jemalloc's") {
  const std::string report = built("tests/small-stack.json");
  with_and_without_uffd(
      [] {
        constexpr size_t kSize = 256 * kKiB;
        static std::array<std::byte, kSize> stack;
        static constexpr auto deepest = [] {
          return kSize -
                 (std::ranges::find_if(stack, [](std::byte each) { return each != std::byte{}; }) - stack.begin());
        };
        static size_t before = 0;
        pthread_attr_t attributes;
        pthread_t thread;
        pthread_attr_init(&attributes), pthread_attr_setstack(&attributes, stack.data(), stack.size());
        const auto work = [](void*) -> void* {
          before = address_of(stack.end()) - address_of(__builtin_frame_address(0));
          void* last = nullptr;
          while (counter("spilled_bytes") < 8 * kMiB) {
            for (int index = 0; index < 64; ++index) last = std::memset(aligned_alloc(8, 4096), 1, 4096);
            usleep(1000);
          }
          if (fork() == 0) _exit(0);
          madvise(PageRange::covering(last, 1).begin, kPageSize, MADV_DONTNEED);
          return nullptr;
        };
        EXPECT(pthread_create(&thread, &attributes, work, nullptr) == 0 && pthread_join(thread, nullptr) == 0);
        EXPECT(deepest() - before < (kChecksInvariants ? 12 : 4) * kKiB);  // That build is not optimised.

        pthread_attr_init(&attributes), pthread_attr_setstacksize(&attributes, 16 * kKiB);
        pthread_create(
            &thread, &attributes, [](void*) -> void* { exit(0); }, nullptr);
        pthread_join(thread, nullptr);
      },
      {"RUNTIME_REPORT=" + report});
  CHECK(unlink(report.c_str()) == 0);
}

TEST_CASE("threads: unshare and setns find the process single-threaded") {
  if (!have_root()) return;
  at_every_stage([](Leak& leak, const Stage&) {
    EXPECT(status_field("Threads:") > 1);
    EXPECT(setns(open("/proc/self/ns/mnt", O_RDONLY), CLONE_NEWNS) == 0);
    EXPECT(unshare(CLONE_THREAD | CLONE_VM) == 0);
    EXPECT(leak.is_intact());
    expect_a_new_leak_to_spill();
    EXPECT(unshare(CLONE_NEWUSER) == 0);
  });
}

TEST_CASE("threads: no helper of ours becomes the first process of a new pid namespace") {
  if (!have_root()) return;
  passes(spilled().settings, [] {
    std::thread([] {}).join();
    EXPECT(unshare(CLONE_NEWPID) == 0);
    const Leak leak;  // Enough for the memory limit to be read again.
    EXPECT(counter("promotions") > 0);
    in_child([] { EXPECT(getpid() == 1); });
  });
}

TEST_CASE("threads: the main thread exits first, and the last thread ends the process") {
  for (const Stage* stage : {&spilled(), &spilled_without_uffd()}) {
    const Outcome outcome = run_command(stage->settings, built("tests/main_exits") + " | grep -q 'flushed at exit'");
    CHECK_MESSAGE(outcome.succeeded(), outcome.errors);
  }
}

}  // namespace
}  // namespace stanch::test
