// Descriptors, signals, threads, privileges and limits.
#include <fcntl.h>
#include <grp.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/stat.h>

#include <csetjmp>
#include <csignal>
#include <filesystem>
#include <fstream>

#include "base/kernel/proc.h"
#include "tests/support/hosted.h"
#include "tests/support/sandbox.h"

namespace stanch::test {
namespace {

constexpr uid_t kNobody = 65534;

void expect_a_new_leak_to_spill() {
  const uint64_t written = counter("plain_written_bytes") + counter("ring_written_bytes");
  const Leak leak;
  EVENTUALLY(counter("plain_written_bytes") + counter("ring_written_bytes") > written && leak.resident_share() < 0.25 &&
             leak.is_file_backed(leak.count() / 2));
  EXPECT(leak.is_intact());
}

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

TEST_CASE("signals: the host's SIGSEGV handler sees its own faults and no others") {
  at_every_stage([](Leak& leak, const Stage&) {
    static sigjmp_buf escape;
    static int faults = 0;
    EXPECT(signal(SIGSEGV, [](int) { siglongjmp(escape, ++faults); }) == SIG_DFL);
    EXPECT(leak.is_intact() && faults == 0);
    auto* forbidden = static_cast<volatile char*>(mmap(nullptr, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    if (sigsetjmp(escape, 1) == 0) *forbidden = 1;
    struct sigaction action {};
    EXPECT(faults == 1 && sigaction(SIGABRT, nullptr, &action) == 0 && action.sa_handler == SIG_DFL);
  });
}

TEST_CASE("signals: none is taken by our threads") {
  at_every_stage([](Leak&, const Stage&) {
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, nullptr);
    const int fd = signalfd(-1, &all, 0);
    for (const int number : {SIGTERM, SIGUSR1, SIGRTMIN}) {
      int taken = 0;
      EXPECT(kill(getpid(), number) == 0 && sigwait(&all, &taken) == 0 && taken == number);
      signalfd_siginfo info{};
      EXPECT(kill(getpid(), number) == 0 && read(fd, &info, sizeof info) > 0 &&
             static_cast<int>(info.ssi_signo) == number);
    }
  });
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

TEST_CASE("privileges: a process that drops root is still protected, by threads that are not root") {
  if (!have_root()) return;
  at_every_stage([](Leak& leak, const Stage&) {
    EXPECT(setgroups(0, nullptr) == 0 && setgid(kNobody) == 0 && setuid(kNobody) == 0);
    EXPECT(leak.is_intact());
    Leak later;
    later.await_spill();
    for (size_t index = 0; index < later.count(); ++index) later.rewrite(index);
    later.await_spill();
    EXPECT(later.is_intact() && status_field("Threads:") > 1);
    proc::for_each_numbered("/proc/self/task", [](int id) {
      EXPECT(proc::number(Text<64>("/proc/self/task/", id, "/status").c_str(), "Uid:") == kNobody);
    });
  });
}

TEST_CASE("privileges: after chroot nothing is lost") {
  if (!have_root()) return;
  at_every_stage([](Leak& leak, const Stage&) {
    EXPECT(chroot(built("tests").c_str()) == 0 && chdir("/") == 0);
    for (size_t index = 0; index < leak.count(); index += 3) leak.rewrite(index);
    const KeeperAtWork keeper;
    const Leak later;
    keeper.await(200ms);
    EXPECT(later.is_intact());
  });
}

TEST_CASE("privileges: the host installs a filter that kills on calls that it does not know") {
  at_every_stage([](Leak& leak, const Stage&) {
    EXPECT(install_filter(make_filter({SYS_userfaultfd, SYS_io_uring_setup, SYS_memfd_create, SYS_vmsplice}, kKill)));
    EXPECT(leak.is_intact());
    expect_a_new_leak_to_spill();
  });

  const std::vector<long> few{SYS_mmap,      SYS_munmap,         SYS_madvise,       SYS_futex,           SYS_getpid,
                              SYS_write,     SYS_rt_sigprocmask, SYS_clock_gettime, SYS_clock_nanosleep, SYS_newfstatat,
                              SYS_exit_group};
  for (const std::ptrdiff_t dropped : {0, 3}) {
    const Outcome outcome = passes(spilled().settings, [&] {
      Leak leak;
      leak.await_spill();
      std::vector<long> allowed = few;
      if (dropped != 0) allowed.erase(allowed.begin() + dropped);
      EXPECT(install_filter(make_filter(allowed, SECCOMP_RET_ALLOW, kKill)));
      EXPECT(Leak().is_intact() && leak.is_intact());
      leak.free_all();
    });
    CHECK_MESSAGE(outcome.messages("seccomp filter") == 1, outcome.errors);
  }
}

TEST_CASE("containers: userfaultfd and io_uring are refused, or punished") {
  for (const char* action : {"refuse", "kill"}) {
    const Outcome outcome =
        run_command(spilled().settings, built("tests/contain ") + action + ' ' + built("tests/leaker"));
    CHECK_MESSAGE(outcome.succeeded(), outcome.errors);
    CHECK(outcome.messages() == 1);
    CHECK(outcome.messages("userfaultfd is not available") == 1);
  }
}

TEST_CASE("containers: /dev/userfaultfd is used where the system call is refused") {
  if (!have(access("/dev/userfaultfd", R_OK | W_OK) == 0, "access to /dev/userfaultfd")) return;
  passes(spilled().settings, [] {
    EXPECT(install_filter(make_filter(kRefusedByDocker, kRefuse)));
    Leak().await_spill();
    EXPECT(counter("parkings") > 0 && counter("ring_written_bytes") == 0);
  });
}

TEST_CASE("limits: RLIMIT_AS") {
  at_every_stage([](Leak&, const Stage&) {
    const auto room = static_cast<rlim_t>(status_field("VmSize:")) * kKiB + 128 * kMiB;
    const rlimit limit{room, room};
    EXPECT(room < kGiB && setrlimit(RLIMIT_AS, &limit) == 0);
    expect_a_new_leak_to_spill();
    const KeeperAtWork keeper;
    size_t more = 0;
    while (void* object = malloc(1000)) more += (*static_cast<char*>(object) = 1) * 1000UL;
    EXPECT(errno == ENOMEM && more > 48 * kMiB);
    keeper.await(100ms);
  });
}

TEST_CASE("limits: RLIMIT_NOFILE") {
  for (const rlim_t descriptors : {0, 16}) {
    at_every_stage([&](Leak& leak, const Stage&) {
      const rlimit limit{descriptors, descriptors};
      EXPECT(setrlimit(RLIMIT_NOFILE, &limit) == 0);
      const KeeperAtWork keeper;
      const Leak later;
      descriptors != 0 ? later.await_spill() : keeper.await(200ms);
      in_child([&] { EXPECT(later.is_intact() && leak.is_intact()); });
    });
  }
}

TEST_CASE("limits: near vm.max_map_count the runtime stops, and the host's mmap does not") {
  const uint64_t limit = proc::number("/proc/sys/vm/max_map_count").value_or(0);
  if (!have(limit != 0 && limit < 300'000, "an ordinary vm.max_map_count")) return;
  at_every_stage([&](Leak&, const Stage&) {
    const auto add_mappings = [](size_t count) {
      for (size_t index = 0; index < count; ++index) {
        EXPECT(mmap(nullptr, kPageSize, index % 2 == 0 ? PROT_NONE : PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) !=
               MAP_FAILED);
      }
    };
    add_mappings(limit - 600);
    const KeeperAtWork keeper;
    const Leak later({.object_size = 3 * kBlockSize / 2});
    keeper.await(300ms);
    add_mappings(200);
    EXPECT(later.is_intact());
  });
}

TEST_CASE("core dumps: a core is of ordinary size and holds the heap") {
  std::string pattern;
  std::ifstream("/proc/sys/kernel/core_pattern") >> pattern;
  if (!have(pattern == "core", "cores written to ./core") || !have(system("gdb -v >/dev/null") == 0, "gdb")) return;
  for (const Stage* stage : {&parked(), &spilled(), &spilled_without_uffd()}) {
    if (stage != &spilled_without_uffd() && !have_userfaultfd()) continue;
    const std::string directory = built("tests/core-dump");
    const Outcome crash = hosted(stage->settings, [&] {
      std::filesystem::create_directories(directory);
      const rlimit limit{kGiB, kGiB};
      EXPECT(chdir(directory.c_str()) == 0 && setrlimit(RLIMIT_CORE, &limit) == 0);
      const Leak leak;
      const size_t index = leak.count() / 2;
      std::ofstream("expected").write(reinterpret_cast<const char*>(leak[index]), 256);
      std::ofstream("commands") << "dump binary memory dumped " << leak[index] << ' ' << leak[index] + 256 << '\n';
      stage->await(leak);
      _exit(*static_cast<volatile char*>(mmap(nullptr, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)));
    });
    CHECK((WIFSIGNALED(crash.status) && WTERMSIG(crash.status) == SIGSEGV && WCOREDUMP(crash.status)));
    const Outcome examined =
        run_command({"LD_PRELOAD="}, "cd " + directory + " && test $(stat -c %s core*) -lt 100000000 && " +
                                         "gdb -batch -c core* -x commands && cmp dumped expected; s=$?; rm -r " +
                                         directory + "; exit $s");
    CHECK_MESSAGE(examined.succeeded(), stage->name, ": ", examined.errors);
  }
}

}  // namespace
}  // namespace stanch::test
