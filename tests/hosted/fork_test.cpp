// A child sees a true snapshot, however it was made.
#include <sched.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <atomic>
#include <csignal>
#include <mutex>
#include <optional>
#include <span>
#include <thread>

#include "base/kernel/userfaultfd.h"
#include "tests/support/hosted.h"
#include "tests/support/processor.h"

namespace stanch::test {
namespace {

pid_t fork_by_instruction() { return static_cast<pid_t>(sys::raw(kForkCall, SIGCHLD, 0, 0, 0, 0)); }

/// Lets one process wait for another to say that it may go on.
class Cue {
 public:
  Cue() { EXPECT(pipe(ends_.data()) == 0); }
  void give() const { EXPECT(write(ends_[1], "", 1) == 1); }
  void await() const {
    char cue = 0;
    close(ends_[1]);
    EXPECT(read(ends_[0], &cue, 1) == 1);
  }

 private:
  std::array<int, 2> ends_{};
};

TEST_CASE("fork: through fork, _Fork and syscall") {
  const std::vector<std::function<pid_t()>> ways{
      fork, _Fork, [] { return static_cast<pid_t>(syscall(kForkCall, SIGCHLD, 0, 0, 0, 0)); },
      [] { return static_cast<pid_t>(syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0)); }};
  for (const auto& way : ways) {
    at_every_stage([&](Leak& leak, const Stage&) {
      in_child(
          [&] {
            EXPECT(leak.is_intact());
            leak.rewrite(leak.count() / 2);
            free(leak.release(leak.count() / 3));
          },
          way);
    });
  }
}

TEST_CASE("fork: through clone") {
  at_every_stage([](Leak& leak, const Stage&) {
    std::vector<char> stack(kMiB);
    const auto check = [](void* argument) { return static_cast<Leak*>(argument)->is_intact() ? 0 : 1; };
    expect_clean_exit(clone(check, stack.data() + stack.size(), SIGCHLD, &leak));
  });
}

TEST_CASE("fork: by the bare instruction, which libc never sees") {
  if (!have(Userfaultfd::open().reports_forks, "CAP_SYS_PTRACE")) return;
  at_every_stage([](Leak& leak, const Stage&) {
    in_child(
        [&] {
          EXPECT(leak.is_intact());
          leak.free_all();
          EXPECT(Leak().is_intact());
        },
        fork_by_instruction);
  });
}

TEST_CASE("fork: vfork and posix_spawn read old objects") {
  at_every_stage([](Leak& leak, const Stage&) {
    const pid_t child = vfork();  // NOLINT(clang-analyzer-security.insecureAPI.vfork)
    if (child == 0) {
      if (leak.is_intact(leak.count() / 2)) execl("/bin/true", "true", nullptr);  // NOLINT(clang-analyzer-unix.Vfork)
      _exit(1);
    }
    expect_clean_exit(child);
    EXPECT(system("exit 0") == 0);
    leak.await_spill();
  });
}

TEST_CASE("fork: the child of a vfork allocates enough to want a keeper") {
  passes(parked().settings, [] {
    static std::optional<Leak> leak;
    std::vector<char> stack(kMiB);
    const auto allocate = [](void*) { return leak.emplace(), std::this_thread::sleep_for(400ms), 0; };
    expect_clean_exit(clone(allocate, stack.data() + stack.size(), CLONE_VM | CLONE_VFORK | SIGCHLD, nullptr));
    EXPECT(counter("parkings") == 0 && leak->is_intact());
    in_child([] { EXPECT(leak->is_intact()); });
    EXPECT(counter("promotions") > 0);
  });
}

TEST_CASE("fork: a child that leaks and then ends its only thread is gone") {
  with_and_without_uffd([] {
    std::vector<char> stack(kMiB);
    expect_clean_exit(
        clone([](void*) { return Leak().await_spill(), 0; }, stack.data() + stack.size(), SIGCHLD, nullptr));
    in_child([] { Leak().await_spill(), sys::raw(SYS_exit, 0); });
  });
}

TEST_CASE("fork: a process that shares our memory makes the runtime step aside") {
  at_every_stage([](Leak& leak, const Stage&) {
    std::vector<char> stack(kMiB);
    const auto check = [](void* argument) { return static_cast<Leak*>(argument)->is_intact() ? 0 : 1; };
    expect_clean_exit(clone(check, stack.data() + stack.size(), CLONE_VM | SIGCHLD, &leak));
    EXPECT(status_field("Threads:") == 1);
  });
}

TEST_CASE("fork: the parent exits at once, as a daemon's does") {
  const bool sees_any_fork = have(Userfaultfd::open().reports_forks, "CAP_SYS_PTRACE");
  for (const Stage* stage : {&parked(), &spilled_without_uffd()}) {
    if (stage->parked && !have_userfaultfd()) continue;
    for (const auto way : std::array<pid_t (*)(), 2>{fork, sees_any_fork ? fork_by_instruction : _Fork}) {
      passes(stage->settings, [&] {
        const Cue intact;
        in_child([&] {
          const Leak leak;
          stage->await(leak);
          if (way() != 0) _exit(0);
          std::this_thread::sleep_for(50ms);
          if (leak.is_intact()) intact.give();
        });
        intact.await();
      });
    }
  }
}

TEST_CASE("fork: the snapshot holds while the parent rewrites, frees and spills again") {
  with_and_without_uffd([] {
    Leak leak(whole_pages());
    leak.await_spill();
    const Cue parent_done;
    const pid_t child = fork();
    if (child == 0) {
      parent_done.await();
      _exit(leak.is_intact() ? 0 : 1);
    }
    for (size_t index = 0; index < leak.count(); ++index) {
      const bool dies = index < leak.count() / 8 || (index < leak.count() / 4 && index % 2 == 0);
      dies ? free(leak.release(index)) : leak.rewrite(index);
    }
    const Leak more(whole_pages());
    more.await_spill();
    leak.await_spill();
    parent_done.give();
    expect_clean_exit(child);
    EXPECT(leak.is_intact() && more.is_intact());
    EVENTUALLY(counter("disk_bytes") < leak.bytes() + more.bytes());
  });
}

TEST_CASE("fork: a child that leaks in turn is protected") {
  at_every_stage([](Leak& leak, const Stage&) {
    in_child([&] {
      const Leak own;
      EVENTUALLY(own.resident_share() < 0.25 && own.is_file_backed(own.count() / 2));
      for (size_t index = 0; index < leak.count(); index += 2) leak.rewrite(index);
      EXPECT(own.is_intact() && leak.is_intact());
    });
  });
}

TEST_CASE("fork: while other threads allocate and spawn, and fork handlers take their locks") {
  at_every_stage([](Leak& leak, const Stage&) {
    static std::mutex library_lock;
    pthread_atfork([] { library_lock.lock(), free(malloc(kMiB)); }, [] { library_lock.unlock(); },
                   [] { library_lock.unlock(), free(malloc(kMiB)); });
    std::atomic<bool> done = false;
    std::jthread allocating([&] {
      while (!done) {
        const std::scoped_lock lock(library_lock);
        Leak({.object_size = 3000, .bytes = 3 * kMiB}).free_all();
      }
    });
    std::jthread spawning([&] {
      while (!done) EXPECT(system("exit 0") == 0);
    });
    for (size_t round = 0; round < 20; ++round) {
      in_child([&] { EXPECT(leak.is_intact(round * 4000) && Leak({.bytes = kMiB}).is_intact()); });
    }
    done = true;
  });
}

TEST_CASE("fork: with leaked FILEs, which libc touches in the child before any handler runs") {
  for (const Stage* stage : {&parked(), &spilled_without_uffd()}) {
    if (stage->parked && !have_userfaultfd()) continue;
    passes(stage->settings, [&] {
      static std::array<char, 8> text{"text"};
      std::vector<FILE*> files(40'000);
      for (FILE*& file : files) file = fmemopen(text.data(), text.size(), "r");
      std::thread([] {}).join();  // libc resets the streams' locks only in a process that has had threads.
      EVENTUALLY(counter(stage->parked ? "parked_bytes" : "spilled_bytes") > 4 * kMiB);
      in_child([&] { EXPECT(std::ranges::all_of(files, [](FILE* file) { return fgetc(file) == 't'; })); });
    });
  }
}

TEST_CASE("fork: the leak of a parent that always has a worker leaves RAM as the workers are replaced") {
  with_and_without_uffd(
      [] {
        std::vector<Leak> leaks;
        leaks.reserve(24);
        const auto run_a_worker = [&] {
          in_child([&] {
            std::this_thread::sleep_for(120ms);
            EXPECT(leaks.front().is_intact() && leaks.back().is_intact());
          });
        };
        while (leaks.size() < leaks.capacity()) {
          leaks.emplace_back(Shape{.bytes = kMiB});
          run_a_worker();
        }
        const auto middle = std::span(leaks).subspan(4, 12);
        EVENTUALLY((run_a_worker(), std::ranges::count_if(
                                        middle, [](const Leak& leak) { return leak.resident_share() < 0.25; }) >= 10));
        EXPECT(std::ranges::all_of(leaks, [](const Leak& leak) { return leak.is_intact(); }));
      },
      {"RUNTIME_STALE_MS=50"});
}

TEST_CASE("fork: a host that forks all the time is still protected") {
  with_and_without_uffd(
      [] {
        const Leak leak({.bytes = 10 * kMiB});
        EVENTUALLY((in_child([] {}), leak.resident_share() < 0.25 && counter("spilled_bytes") > leak.bytes() / 2));
        EXPECT(leak.is_intact());
      },
      {"RUNTIME_STALE_MS=50"});
}

}  // namespace
}  // namespace stanch::test
