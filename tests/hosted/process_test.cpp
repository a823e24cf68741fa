// Descriptors, signals, threads, privileges and limits.
#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/stat.h>

#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <csetjmp>
#include <csignal>
#include <cstring>

#include "base/check.h"
#include "base/kernel/proc.h"
#include "base/signals.h"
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

TEST_CASE("signals: SIGSEGV in another handler's mask waits for that handler") {
  passes({}, [] {
    static volatile int taken = 0;
    struct sigaction action {};
    action.sa_handler = [](int) { EXPECT(raise(SIGSEGV) == 0 && taken == 0); };
    sigaddset(&action.sa_mask, SIGSEGV);
    EXPECT(sigaction(SIGTERM, &action, nullptr) == 0 && signal(SIGSEGV, [](int) { taken = 1; }) == SIG_DFL);
    EXPECT(raise(SIGTERM) == 0 && taken == 1);
  });
}

TEST_CASE("signals: new threads and programs inherit the blocking of SIGSEGV") {
  passes({}, [] {
    sigset_t mask;
    sigemptyset(&mask), sigaddset(&mask, SIGSEGV), sigprocmask(SIG_BLOCK, &mask, nullptr);
    std::thread([] {
      sigset_t inherited;
      EXPECT(sigprocmask(SIG_BLOCK, nullptr, &inherited) == 0 && sigismember(&inherited, SIGSEGV) == 1);
    }).join();
    unsetenv("LD_PRELOAD");
    execlp("grep", "grep", "SigBlk.*400$", "/proc/self/status", nullptr);
    EXPECT(false);
  });
}

TEST_CASE("signals: a handler for SIGSEGV that is saved and restored behind libc's back is the same one") {
  passes({}, [] {
    static volatile int taken = 0;
    signal(SIGSEGV, [](int) { taken = 1; });
    const SignalAction saved = SignalAction::of(SIGSEGV);
    signal(SIGSEGV, [](int) { taken = 2; });
    saved.install(SIGSEGV);
    EXPECT(raise(SIGSEGV) == 0 && taken == 1);
  });
}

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

TEST_CASE("privileges: a process that drops root is still protected, by threads that are not root") {
  if (!have_root()) return;
  at_every_stage([](Leak& leak, const Stage& stage) {
    EXPECT(setgroups(0, nullptr) == 0 && setgid(kNobody) == 0 && setuid(kNobody) == 0);
    EXPECT(leak.is_intact());
    Leak later(Shape{}.born_shared());
    later.await_spill();
    for (size_t index = 0; index < later.count(); ++index) later.rewrite(index);
    // Reading it back from the disk has been costly, so it may now stay for dozens of periods.
    if (!stage.parked) later.await_spill();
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
        run_command(spilled().settings, built("tests/contain ") + action + ' ' + built("tests/leaker cold"));
    CHECK_MESSAGE(outcome.succeeded(), outcome.errors);
    CHECK(outcome.messages() == 0);
  }
}

TEST_CASE("containers: mincore is refused or punished, with the pagemap or without") {
  for (const uint32_t action : {kRefuse, kKill}) {
    for (const bool has_pagemap : {true, false}) {
      with_and_without_uffd([&] {
        if (!has_pagemap && geteuid() == 0) EXPECT(setuid(kNobody) == 0);
        EXPECT(prctl(PR_SET_DUMPABLE, has_pagemap) == 0 && install_filter(make_filter({SYS_mincore}, action)));
        const long before = status_field("VmRSS:");
        const Leak leak(Shape{}.born_shared());
        EVENTUALLY(counter("spilled_bytes") > leak.bytes() / 2 && status_field("VmRSS:") < before + 10 * 1024);
        EXPECT(leak.is_intact());
      });
    }
  }
}

TEST_CASE("containers: a host that traps system calls from outside libc sees none of ours") {
  if (!have(prctl(PR_SET_SYSCALL_USER_DISPATCH, PR_SYS_DISPATCH_OFF, 0, 0, 0) == 0,
            "a kernel that dispatches system calls to the program"))
    return;
  at_every_stage([](Leak& leak, const Stage&) {
    PageRange libc;
    proc::for_each_line("/proc/self/maps", [&](std::string_view text) {
      if (const proc::MapsLine line(text); line.range.contains(reinterpret_cast<void*>(&getppid))) libc = line.range;
    });
    EXPECT(prctl(PR_SET_SYSCALL_USER_DISPATCH, PR_SYS_DISPATCH_ON, libc.begin, libc.size, nullptr) == 0);
    EXPECT(syscall(0xe000) == -1 && errno == ENOSYS);
    EXPECT(Leak().is_intact());
    for (size_t index = 0; index < leak.count() / 2; ++index) free(leak.release(index));
    EXPECT(prctl(PR_SET_SYSCALL_USER_DISPATCH, PR_SYS_DISPATCH_OFF, 0, 0, 0) == 0);
  });
}

TEST_CASE("containers: without CAP_SYS_PTRACE, a program that can fork behind libc's back is not parked") {
  if (!have_root() || !have(access("/dev/userfaultfd", R_OK | W_OK) == 0, "access to /dev/userfaultfd")) return;
  const std::string without = "setpriv --bounding-set=-sys_ptrace ";
  passes(spilled().settings, [&] {
    std::array<__user_cap_data_struct, 2> rights{};
    __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
    EXPECT(syscall(SYS_capget, &header, rights.data()) == 0);
    rights[0].effective &= ~CAP_TO_MASK(CAP_SYS_PTRACE);
    EXPECT(syscall(SYS_capset, &header, rights.data()) == 0);
    load_fixture<void()>("bare_fork", "make_bare_call");
    Leak().await_spill();
    EXPECT(counter("parkings") == 0);
  });
  const std::string report = built("tests/no-fork-events.json");
  const std::string leak =
      R"(perl -e 'push(@kept, map { "x" x 4000 } 1 .. 250), select(undef, undef, undef, 0.02) for 1 .. 60')";
  CHECK(run_command(spilled().settings, without + "env RUNTIME_REPORT=" + report + ' ' + leak +
                                            " && grep -q '\"parkings\":[1-9]' " + report + " && rm " + report)
            .succeeded());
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

TEST_CASE("limits: watching a leak leaves the host nearly all of its address space") {
  for (const auto& limited : {std::pair{RLIMIT_AS, "VmSize:"}, {RLIMIT_DATA, "VmData:"}}) {
    with_and_without_uffd(
        [&] {
          const auto room = static_cast<rlim_t>(status_field(limited.second)) * kKiB + 192 * kMiB;
          const rlimit limit{room, room};
          EXPECT(setrlimit(limited.first, &limit) == 0);
          const KeeperAtWork keeper;
          const Leak leak({.object_size = kKiB, .bytes = 96 * kMiB});
          keeper.await(0ms);
          for (int look = 0; look < 10; ++look, std::this_thread::sleep_for(50ms)) {
            void* more = mmap(nullptr, 64 * kMiB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            EXPECT(more != MAP_FAILED && munmap(more, 64 * kMiB) == 0);
          }
        },
        {"RUNTIME_STALE_MS=1000"});
  }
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

}  // namespace
}  // namespace stanch::test
