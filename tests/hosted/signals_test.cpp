// The host's signals, masks and handlers stay its own.
#include <sys/mman.h>
#include <sys/signalfd.h>

#include <csetjmp>
#include <csignal>

#include "base/signals.h"
#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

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

}  // namespace
}  // namespace stanch::test
