// Others who touch the process: debuggers, profilers, and whoever reads its core.
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/resource.h>
#include <sys/uio.h>

#include <csignal>
#include <filesystem>
#include <fstream>
#include <span>

#include "base/kernel/proc.h"
#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

/// The monitor is the keeper's only child.
int monitor_id() {
  std::optional<uint64_t> child;
  proc::for_each_numbered("/proc/self/task", [&](int id) {
    if (id != gettid() && !child) child = proc::number(Text<64>("/proc/self/task/", id, "/children").c_str());
  });
  EXPECT(child);
  return static_cast<int>(*child);
}

void stop_every_thread_of(pid_t process) {
  EXPECT(proc::for_each_numbered(Text<64>("/proc/", process, "/task").c_str(), [](int id) {
    if (ptrace(PTRACE_SEIZE, id, 0, 0) == 0)
      EXPECT(ptrace(PTRACE_INTERRUPT, id, 0, 0) == 0 && waitpid(id, nullptr, __WALL) == id);
  }));
}

/// Another process stops this one, and calls `read(host, object, copy)` for objects all over a leak.
void observe_a_leak(const Stage& stage, const std::function<void(pid_t, std::byte*, std::span<std::byte>)>& read) {
  struct Shared {
    std::atomic<bool> is_ready;
    std::array<std::byte*, 64> objects;
    std::array<std::array<std::byte, 256>, 64> copies;
  };
  auto* shared =
      static_cast<Shared*>(mmap(nullptr, sizeof(Shared), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0));
  prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
  const pid_t observer = fork();
  if (observer == 0) {
    EVENTUALLY(shared->is_ready.load());
    stop_every_thread_of(getppid());
    for (size_t index = 0; index < shared->objects.size(); ++index)
      read(getppid(), shared->objects[index], shared->copies[index]);
    _exit(0);
  }
  const Leak leak;
  const size_t stride = leak.count() / shared->objects.size();
  for (size_t index = 0; index < shared->objects.size(); ++index) shared->objects[index] = leak[index * stride];
  stage.await(leak);
  shared->is_ready = true;
  expect_clean_exit(observer);
  for (size_t index = 0; index < shared->objects.size(); ++index)
    EXPECT(leak.matches(index * stride, shared->copies[index].data()));
  EXPECT(leak.is_intact());
}

std::vector<const Stage*> stages() {
  if (!have_userfaultfd()) return {&spilled_without_uffd()};
  return {&parked(), &spilled(), &spilled_without_uffd()};
}

TEST_CASE("observers: a profiler stops every thread and reads the heap") {
  for (const Stage* stage : stages()) {
    passes(stage->settings, [&] {
      observe_a_leak(*stage, [](pid_t host, std::byte* object, std::span<std::byte> copy) {
        const iovec here{copy.data(), copy.size()};
        const iovec there{object, copy.size()};
        EXPECT(process_vm_readv(host, &here, 1, &there, 1, 0) == std::ssize(copy));
      });
    });
  }
}

TEST_CASE("observers: pages are put back for a debugger, whose reads take no faults") {
  for (const Stage* stage : stages()) {
    passes(stage->settings, [&] {
      observe_a_leak(*stage, [](pid_t host, std::byte* object, std::span<std::byte> copy) {
        const Descriptor memory = Descriptor::open(Text<32>("/proc/", host, "/mem").c_str(), O_RDONLY);
        EVENTUALLY(pread(memory.get(), copy.data(), copy.size(), address_of(object)) == std::ssize(copy));
      });
    });
  }
}

TEST_CASE("observers: gdb runs a leaking program, whose leak still leaves RAM") {
  if (!have(system("gdb -v >/dev/null") == 0, "gdb")) return;
  const Outcome outcome = run_command(
      spilled().settings + Settings{"LD_PRELOAD="},
      "gdb -batch -return-child-result -ex 'set exec-wrapper env LD_PRELOAD=" + built("libstanch.so") +
          "' -ex 'set breakpoint pending on' -ex 'tbreak exit' -ex run -ex 'thread apply all bt' -ex continue --args " +
          built("tests/leaker") + " cold >&2");
  CHECK_MESSAGE(outcome.succeeded(), outcome.errors);
  CHECK_MESSAGE(outcome.errors.find("stanch-keeper") != std::string::npos, outcome.errors);
}

TEST_CASE("observers: the keeper stands in for a monitor that is stopped or killed") {
  if (!have_userfaultfd()) return;
  for (const auto& trial : {std::pair{SIGSTOP, false}, {SIGSTOP, true}, {SIGKILL, false}, {SIGKILL, true}}) {
    passes(parked().settings, [&] {
      const Leak leak;
      parked().await(leak);
      // Killing it amid its work would end the process.
      std::this_thread::sleep_for(300ms);
      EXPECT(kill(monitor_id(), trial.first) == 0);
      if (trial.second) in_child([&] { EXPECT(leak.is_intact()); });
      EXPECT(leak.is_intact());
    });
  }
}

TEST_CASE("observers: a tracer that waits for every kind of child finds none") {
  if (!have_userfaultfd()) return;
  passes(parked().settings, [] {
    const Leak leak;
    parked().await(leak);
    EXPECT(waitpid(-1, nullptr, __WALL) == -1 && errno == ECHILD && leak.is_intact());
  });
}

TEST_CASE("observers: whoever adopts orphans gets none from _exit, and no crash from a kill") {
  if (!have_userfaultfd()) return;
  passes(spilled().settings, [] {
    EXPECT(prctl(PR_SET_CHILD_SUBREAPER, 1) == 0);
    in_child([] { Leak().await_spill(), _exit(0); });
    EXPECT(wait(nullptr) == -1 && errno == ECHILD);
    const pid_t child = fork();
    if (child == 0) Leak().await_spill(), kill(monitor_id(), SIGSTOP), raise(SIGKILL);
    int status = -1;
    EXPECT(waitpid(child, nullptr, 0) == child && wait(&status) > 0 && status == 0);
  });
}

TEST_CASE("observers: the monitor is no child to the host's wait, nor to the next program") {
  if (!have_userfaultfd()) return;
  passes(spilled().settings, [] {
    Leak().await_spill();
    EXPECT(wait(nullptr) == -1 && errno == ECHILD);
    const Text<64> test("test ! -e /proc/", monitor_id());
    execl("/bin/sh", "sh", "-c", test.c_str(), nullptr);
    EXPECT(false);
  });
}

TEST_CASE("core dumps: a core is of ordinary size and holds the heap") {
  std::string pattern;
  std::ifstream("/proc/sys/kernel/core_pattern") >> pattern;
  if (!have(pattern == "core", "cores written to ./core") || !have(system("gdb -v >/dev/null") == 0, "gdb")) return;
  for (const Stage* stage : stages()) {
    for (const int ending : {SIGSEGV, SIGABRT}) {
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
        if (ending == SIGABRT) signal(SIGABRT, [](int) {}), abort();
        _exit(*static_cast<volatile char*>(mmap(nullptr, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)));
      });
      CHECK((WIFSIGNALED(crash.status) && WTERMSIG(crash.status) == ending && WCOREDUMP(crash.status)));
      const Outcome examined =
          run_command({"LD_PRELOAD="}, "cd " + directory + " && test $(stat -c %s core*) -lt 100000000 && " +
                                           "gdb -batch -c core* -x commands && cmp dumped expected; s=$?; rm -r " +
                                           directory + "; exit $s");
      CHECK_MESSAGE(examined.succeeded(), stage->name, ": ", examined.errors);
    }
  }
}

}  // namespace
}  // namespace stanch::test
