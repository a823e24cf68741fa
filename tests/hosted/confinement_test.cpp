// Hosts that drop privileges, or run under filters and resource limits.
#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "base/kernel/proc.h"
#include "tests/support/hosted.h"
#include "tests/support/sandbox.h"

namespace stanch::test {
namespace {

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
