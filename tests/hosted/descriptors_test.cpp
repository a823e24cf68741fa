// The host's descriptors stay its own.
#include <fcntl.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include <cstring>

#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

TEST_CASE("descriptors: the host closes them all, and opens its own files on those numbers") {
  at_every_stage([](Leak& leak, const Stage&) {
    close_range(0, ~0U, 0);
    for (int fd = 0; fd < 32; ++fd) EXPECT(memfd_create("own", 0) == fd);
    EXPECT(leak.is_intact());
    expect_a_new_leak_to_spill();
    for (int fd = 0; fd < 32; ++fd) EXPECT(lseek(fd, 0, SEEK_END) == 0);
  });
}

TEST_CASE("descriptors: a message never lands in a file that has taken descriptor 2") {
  passes({"RUNTIME_STALE_MS=5", "RUNTIME_SPILL_DIR=/no/such/directory"}, [] {
    close(STDERR_FILENO);
    EXPECT(memfd_create("own", 0) == STDERR_FILENO);
    const KeeperAtWork keeper;
    const Leak leak;
    keeper.await(300ms);
    EXPECT(lseek(STDERR_FILENO, 0, SEEK_END) == 0);
  });
}

TEST_CASE("descriptors: our threads keep none of the host's open") {
  with_and_without_uffd([] {
    std::array<int, 2> ends{};
    EXPECT(pipe2(ends.data(), O_NONBLOCK) == 0);
    Leak().await_spill();
    close(ends[1]);
    char byte = 0;
    EXPECT(read(ends[0], &byte, 1) == 0);
  });
}

TEST_CASE("descriptors: a close takes effect at once, however often our thread starts") {
  with_and_without_uffd([] {
    const Leak leak;
    const std::jthread restarting([](const std::stop_token& stop) {
      for (; !stop.stop_requested(); std::this_thread::sleep_for(1ms)) unshare(0), free(malloc(kMiB));
    });
    const int poller = epoll_create1(0);
    for (const auto end = std::chrono::steady_clock::now() + 1500ms; std::chrono::steady_clock::now() < end;) {
      const int ready = eventfd(1, 0);
      epoll_event event{EPOLLIN, {}};
      EXPECT(epoll_ctl(poller, EPOLL_CTL_ADD, ready, &event) == 0);
      sched_yield();
      EXPECT(close(ready) == 0 && epoll_wait(poller, &event, 1, 0) == 0);
    }
  });
}

TEST_CASE("descriptors: a threaded program that only churns gets no helper, and loses no number to us") {
  passes({"RUNTIME_STALE_MS=1000"}, [] {
    const std::jthread churning([](const std::stop_token& stop) {
      while (!stop.stop_requested()) {
        void* scratch = mmap(nullptr, kMiB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        munmap(std::memset(scratch, 1, kMiB), kMiB);
      }
    });
    const int lowest = dup(0);
    for (const auto end = std::chrono::steady_clock::now() + 1500ms; std::chrono::steady_clock::now() < end;)
      EXPECT(close(lowest) == 0 && dup(0) == lowest);
    rusage helpers{};
    EXPECT(getrusage(RUSAGE_CHILDREN, &helpers) == 0 && helpers.ru_minflt == 0 && status_field("Threads:") == 2);
  });
}

}  // namespace
}  // namespace stanch::test
