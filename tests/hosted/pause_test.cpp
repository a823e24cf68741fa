// An ordinary leak needs no pause, and the pauses that memory pressure calls for leave sleeps, waits and transfers
// alone.
#include <poll.h>
#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/msg.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#include <fcntl.h>
#include <linux/io_uring.h>
#include <pty.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/sem.h>
#include <sys/sendfile.h>
#include <atomic>
#include <csignal>

#include "base/kernel/proc.h"
#include "tests/support/hosted.h"
#include "tests/support/processor.h"
#include "tests/support/sandbox.h"

namespace stanch::test {
namespace {

using Clock = std::chrono::steady_clock;

const Settings kPausing{"RUNTIME_UFFD=off", "RUNTIME_STALE_MS=8"};

void make_memory_short() { fake_meminfo("MemTotal: 1000000 kB\nMemAvailable: 25000 kB\n"); }

/// Leaks steadily on a thread of its own.
std::jthread start_leaking(Shape shape) {
  shape.bytes = kMiB;
  return std::jthread([shape](const std::stop_token& stop) {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, nullptr);
    for (; !stop.stop_requested(); std::this_thread::sleep_for(10ms)) const Leak leak(shape);
  });
}

/// Page-aligned buffers are never shared, so with memory short, pauses keep coming.
class PauseMaker {
 public:
  PauseMaker() {
    make_memory_short();
    leaking_ = start_leaking(whole_pages());
    EVENTUALLY(counter("pauses") > 0);
  }

 private:
  std::jthread leaking_;
};

constexpr int kWaitMs = 600;
constexpr timespec kWait{0, kWaitMs * 1'000'000L};

/// A connected socket that gives up after kWait.
int impatient_socket() {
  std::array<int, 2> ends{};
  const timeval timeout{0, kWaitMs * 1000L};
  EXPECT(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) == 0);
  EXPECT(setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout) == 0);
  return ends[0];
}

timespec deadline_on(clockid_t clock) {
  timespec time{};
  clock_gettime(clock, &time);
  time.tv_nsec += kWait.tv_nsec;
  return {time.tv_sec + time.tv_nsec / 1'000'000'000, time.tv_nsec % 1'000'000'000};
}

/// Each waits for kWait, and returns whether it ended as a timeout does.
const std::vector<std::pair<const char*, bool (*)()>> kTimedWaits{
    {"nanosleep", [] { return nanosleep(&kWait, nullptr) == 0; }},
    {"usleep", [] { return usleep(kWaitMs * 1000) == 0; }},
    {"raw nanosleep", [] { return syscall(SYS_nanosleep, &kWait, nullptr) == 0; }},
    {"absolute sleep",
     [] {
       const timespec deadline = deadline_on(CLOCK_MONOTONIC);
       return clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &deadline, nullptr) == 0;
     }},
    {"poll", [] { return poll(nullptr, 0, kWaitMs) == 0; }},
    {"ppoll", [] { return ppoll(nullptr, 0, &kWait, nullptr) == 0; }},
    {"pselect", [] { return pselect(0, nullptr, nullptr, nullptr, &kWait, nullptr) == 0; }},
    {"select",
     [] {
       timeval timeout{0, kWaitMs * 1000L};
       return select(0, nullptr, nullptr, nullptr, &timeout) == 0;
     }},
    {"epoll_wait",
     [] {
       epoll_event event{};
       return epoll_wait(epoll_create1(0), &event, 1, kWaitMs) == 0;
     }},
    {"sigtimedwait",
     [] {
       sigset_t none;
       sigemptyset(&none);
       return sigtimedwait(&none, nullptr, &kWait) == -1 && errno == EAGAIN;
     }},
    {"sem_timedwait",
     [] {
       sem_t semaphore;
       sem_init(&semaphore, 0, 0);
       const timespec deadline = deadline_on(CLOCK_REALTIME);
       return sem_timedwait(&semaphore, &deadline) == -1 && errno == ETIMEDOUT;
     }},
    {"futex",
     [] {
       uint32_t word = 0;
       return syscall(SYS_futex, &word, 0, 0, &kWait) == -1 && errno == ETIMEDOUT;
     }},
    {"recv",
     [] {
       char byte = 0;
       return recv(impatient_socket(), &byte, 1, 0) == -1 && errno == EAGAIN;
     }},
    {"read",
     [] {
       char byte = 0;
       return read(impatient_socket(), &byte, 1) == -1 && errno == EAGAIN;
     }},
};

void check_timed_waits() {
  std::vector<std::jthread> threads;
  threads.reserve(kTimedWaits.size());
  for (const auto& [name, wait] : kTimedWaits) {
    threads.emplace_back([name = name, wait = wait] {
      const auto began = Clock::now();
      expect(wait(), name, __FILE__, __LINE__);
      // A wait that began again at each pause would never end, so the upper bound can be loose.
      expect(Clock::now() - began >= kWaitMs * 0.99ms && Clock::now() - began < kWaitMs * 10ms, name, __FILE__,
             __LINE__);
    });
  }
  threads.clear();
}

TEST_CASE("pause: a threaded leak needs none, and a thread in a bare epoll_wait is never woken") {
  with_and_without_uffd([] {
    std::atomic<pid_t> waiter = 0;
    std::thread([&] {
      epoll_event event{};
      const int poller = epoll_create1(0);
      waiter = gettid();
      sys::raw(kEpollWaitCall, poller, sys::word(&event), 1, 100'000);
      EXPECT(false);
    }).detach();
    EVENTUALLY(waiter != 0 &&
               proc::number(Path("/proc/self/task/", waiter.load(), "/syscall").c_str()) == kEpollWaitCall);
    const auto sleeps = [&] {
      return proc::number(Path("/proc/self/task/", waiter.load(), "/status").c_str(), "voluntary_ctxt_switches:");
    };
    const auto before = sleeps();
    const std::jthread leaking = start_leaking({});
    check_timed_waits();
    EVENTUALLY(counter("spilled_bytes") > 32 * kMiB);
    EXPECT(sleeps() == before && counter("pauses") == 0 && counter("failed_pauses") == 0);
  });
}

TEST_CASE("pause: sleeps and timeouts end neither early nor never") {
  if (!have_root()) return;
  passes(kPausing, [] {
    const PauseMaker pauses;
    const uint64_t before = counter("pauses");
    do {
      check_timed_waits();
    } while (counter("pauses") < before + 4);
  });
}

TEST_CASE("pause: an ordinary threaded server allows one with memory to spare, and its waits end on time") {
  passes(kPausing, [] {
    static constexpr timespec kLong{2, 0};
    static epoll_event event{};
    static const int semaphore = semget(IPC_PRIVATE, 1, 0600);
    static sembuf down{0, -1, 0};
    static const sigset_t none{};
    const std::vector<bool (*)()> waits{
        [] { return epoll_wait(epoll_create1(0), &event, 1, 2000) == 0; },
        [] { return epoll_pwait2(epoll_create1(0), &event, 1, &kLong, nullptr) == 0; },
        [] { return syscall(SYS_epoll_pwait, epoll_create1(0), &event, 1, 2000, nullptr, 8) == 0; },
        [] { return sigtimedwait(&none, nullptr, &kLong) == -1 && errno == EAGAIN; },
        [] { return semtimedop(semaphore, &down, 1, &kLong) == -1 && errno == EAGAIN; }};
    std::thread([] {
      std::array<int, 2> ends{};
      EXPECT(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) == 0);
      EXPECT(recv(ends[0], &ends[1], 1, 0) == 1 && false);
    }).detach();
    std::atomic<uint64_t> fewest_pauses = UINT64_MAX;
    std::vector<std::jthread> threads;
    threads.reserve(waits.size());
    for (const auto wait : waits) {
      threads.emplace_back([&, wait] {
        const auto began = Clock::now();
        EXPECT(wait());
        // Had it begun afresh at the first pause, it would have taken three seconds.
        EXPECT(Clock::now() - began >= 2s && Clock::now() - began < 2900ms);
        fewest_pauses = std::min(fewest_pauses.load(), counter("pauses"));
      });
    }
    std::this_thread::sleep_for(1s);
    const std::jthread leaking = start_leaking(whole_pages());
    threads.clear();
    semctl(semaphore, 0, IPC_RMID);
    EXPECT(fewest_pauses >= 2);
  });
}

TEST_CASE("pause: an io_uring forbids it only while a request is in flight") {
  if (!have_io_uring()) return;
  passes(kPausing, [] {
    io_uring_params parameters{};
    const long ring = syscall(SYS_io_uring_setup, 1, &parameters);
    const auto map = [&](off_t offset) {
      return static_cast<char*>(
          mmap(nullptr, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, static_cast<int>(ring), offset));
    };
    std::array<int, 2> ends{};
    EXPECT(pipe(ends.data()) == 0);
    char byte = 0;
    auto& request = *reinterpret_cast<io_uring_sqe*>(map(IORING_OFF_SQES));
    request.opcode = IORING_OP_READ, request.fd = ends[0], request.addr = address_of(&byte), request.len = 1;
    ++*reinterpret_cast<uint32_t*>(map(IORING_OFF_SQ_RING) + parameters.sq_off.tail);
    EXPECT(syscall(SYS_io_uring_enter, ring, 1, 0, 0, nullptr, 0) == 1);

    const std::jthread leaking = start_leaking(whole_pages());
    EVENTUALLY(counter("span_bytes") > 24 * kMiB);
    EXPECT(counter("spilled_bytes") == 0);
    EXPECT(write(ends[1], "x", 1) == 1);
    EVENTUALLY(counter("spilled_bytes") > 8 * kMiB);
    EXPECT(byte == 'x');
  });
}

TEST_CASE("pause: a server that forbids itself new processes, as HAProxy does, can still have one") {
  if (!have_root()) return;
  passes(kPausing, [] {
    EXPECT(setresuid(kNobody, kNobody, kNobody) == 0 && prctl(PR_SET_DUMPABLE, 1) == 0);
    std::atomic<bool> is_limited = false;
    const std::jthread leaking([&](const std::stop_token& stop) {
      for (; !stop.stop_requested(); std::this_thread::sleep_for(10ms)) {
        if (is_limited) const Leak leak({4096, kMiB, whole_pages().allocate});
      }
    });
    const rlimit none{0, 0};
    EXPECT(setrlimit(RLIMIT_NPROC, &none) == 0);
    is_limited = true;
    EVENTUALLY(counter("pauses") > 5 && counter("spilled_bytes") > 16 * kMiB);
  });
}

TEST_CASE("pause: no code runs on the host's stacks, however small") {
  if (!have_root()) return;
  passes(kPausing, [] {
    const PauseMaker pauses;
    static std::array<char, 5120> signal_stack{};  // The least that ARM64 allows.
    const stack_t stack{signal_stack.data(), 0, signal_stack.size()};
    EXPECT(sigaltstack(&stack, nullptr) == 0);
    const uint64_t before = counter("pauses");
    EVENTUALLY(counter("pauses") > before + 3);
    EXPECT(std::ranges::count(signal_stack, 0) == signal_stack.size());
    EXPECT(waitpid(-1, nullptr, WNOHANG) == -1 && errno == ECHILD);
  });
}

TEST_CASE("pause: endless waits go on, and the host's own signals still end them") {
  if (!have_root()) return;
  passes(kPausing, [] {
    const PauseMaker pauses;
    struct sigaction action {};
    action.sa_handler = [](int) {};
    sigaction(SIGUSR1, &action, nullptr);
    const std::vector<int (*)()> waits{pause, [] { return static_cast<int>(sleep(1000)) > 0 ? -1 : 0; },
                                       [] { return poll(nullptr, 0, -1); },
                                       [] {
                                         sigset_t none;
                                         return sigemptyset(&none), sigsuspend(&none);
                                       },
                                       [] {
                                         epoll_event event{};
                                         return epoll_wait(epoll_create1(0), &event, 1, -1);
                                       }};
    for (const auto wait : waits) {
      std::atomic<bool> signalled = false;
      std::atomic<bool> ended = false;
      std::jthread waiter([&] { EXPECT(wait() == -1 && errno == EINTR && signalled), ended = true; });
      const uint64_t before = counter("pauses");
      EVENTUALLY(counter("pauses") > before + 3);
      signalled = true;
      EVENTUALLY((pthread_kill(waiter.native_handle(), SIGUSR1), ended.load()));
    }
  });
}

/// A thread that is running inside the call looks like any other. So memory becomes short only once it is asleep, and
/// what is left of its transfer by then fits in the socket at once.
void expect_no_pause_amid(long call) {
  std::array<int, 2> ends{};
  int room = 0;
  socklen_t length = sizeof room;
  EXPECT(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) == 0);
  EXPECT(getsockopt(ends[0], SOL_SOCKET, SO_SNDBUF, &room, &length) == 0);
  constexpr ssize_t kPart = 1000;
  const bool is_receiving = call == SYS_recvfrom;
  const ssize_t size = is_receiving ? 2 * kPart : room + room / 4;
  std::vector<char> sent(size);
  for (size_t at = 0; at < sent.size(); ++at) sent[at] = static_cast<char>(at % 251);
  std::vector<char> received(size);
  if (is_receiving) EXPECT(write(ends[1], sent.data(), kPart) == kPart);

  std::atomic<int> id{0};
  std::atomic<bool> has_returned{false};
  std::jthread transferring([&] {
    id = gettid();
    char* bytes = is_receiving ? received.data() : sent.data();
    const std::array<iovec, 2> parts{{{bytes, kPart}, {bytes + kPart, sent.size() - kPart}}};
    const long count = call == SYS_writev ? syscall(call, ends[0], parts.data(), parts.size())
                                          : syscall(call, ends[0], bytes, size, MSG_WAITALL, nullptr, 0);
    EXPECT(count == size);
    has_returned = true;
  });
  EVENTUALLY(proc::number(Text<64>("/proc/self/task/", id.load(), "/syscall").c_str()) == call);

  make_memory_short();
  const std::jthread leaking = start_leaking(whole_pages());
  EVENTUALLY(counter("span_bytes") > 24 * kMiB);  // Many times a pause's worth.
  EXPECT(!has_returned && counter("pauses") == 0);

  if (is_receiving) EXPECT(write(ends[1], sent.data() + kPart, kPart) == kPart);
  for (ssize_t at = 0; !is_receiving && at < size;) {
    const ssize_t count = read(ends[1], received.data() + at, size - at);
    EXPECT(count > 0);
    at += count;
  }
  transferring.join();
  EXPECT(received == sent);
  EVENTUALLY(counter("pauses") > 0);
}

TEST_CASE("pause: blocking transfers are not cut short") {
  if (!have_root()) return;
  for (const long call : {SYS_write, SYS_writev, SYS_sendto, SYS_recvfrom})
    passes(kPausing, [&] { expect_no_pause_amid(call); });
}

/// Calls `transfer()`, which checks its own count, until pauses have cut it short a few times.
void repeat_until_resumed(const std::function<void()>& transfer) {
  const PauseMaker pauses;
  for (const auto deadline = Clock::now() + 60s; counter("resumed_transfers") < 3; transfer())
    EXPECT(Clock::now() < deadline);
}

TEST_CASE("pause: a read that waits for several bytes gets them all, from a terminal or a socket") {
  if (!have_root()) return;
  for (const int kind : {0, 1, 2}) {
    passes(kPausing, [&] {
      std::array<int, 2> ends{};
      constexpr int kFrame = 8;
      if (kind == 0) {
        EXPECT(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) == 0);
        EXPECT(setsockopt(ends[0], SOL_SOCKET, SO_RCVLOWAT, &kFrame, sizeof kFrame) == 0);
      } else {
        termios mode{};
        cfmakeraw(&mode);
        mode.c_cc[VMIN] = kFrame, mode.c_cc[VTIME] = kind == 2 ? 100 : 0;
        EXPECT(openpty(&ends[1], ends.data(), nullptr, &mode, nullptr) == 0);
      }
      const std::jthread sender([&](const std::stop_token& stop) {
        for (char next = 0; !stop.stop_requested(); std::this_thread::sleep_for(2ms), ++next)
          EXPECT(write(ends[1], &next, 1) == 1);
      });
      char expected = 0;
      repeat_until_resumed([&] {
        std::array<char, kFrame> frame{};
        EXPECT(read(ends[0], frame.data(), frame.size()) == kFrame);
        for (const char byte : frame) EXPECT(byte == expected++);
      });
    });
  }
}

TEST_CASE("pause: a thread that is running inside a long transfer gets its whole count") {
  if (!have_root()) return;
  passes(kPausing, [] {
    static std::array<char, 8 * kMiB> bytes;
    const int random = open("/dev/urandom", O_RDONLY);
    repeat_until_resumed([&] {
      const std::array<iovec, 2> halves{
          {{bytes.data(), bytes.size() / 2}, {&bytes[bytes.size() / 2], bytes.size() / 2}}};
      bytes.fill(0);
      EXPECT(readv(random, halves.data(), 2) == bytes.size() &&
             !page_is_zero(reinterpret_cast<std::byte*>(&bytes[bytes.size() - kPageSize])));
      EXPECT(getrandom(bytes.data(), bytes.size(), 0) == bytes.size());
    });
  });
}

TEST_CASE("pause: a copy between two files gets its whole count") {
  passes(kPausing, [] {
    const std::jthread leaking = start_leaking(whole_pages());
    const int from = memfd_create("from", 0);
    const int to = memfd_create("to", 0);
    const std::vector<char> bytes(2 * kMiB, 'x');
    EXPECT(write(from, bytes.data(), bytes.size()) == std::ssize(bytes));
    EVENTUALLY([&] {
      off_t read_at = 0;
      EXPECT(lseek(to, 0, SEEK_SET) == 0 && sendfile(to, from, &read_at, bytes.size()) == std::ssize(bytes));
      off_t write_at = read_at = 0;
      EXPECT(copy_file_range(from, &read_at, to, &write_at, bytes.size(), 0) == std::ssize(bytes));
      return counter("resumed_transfers") >= 10;
    }());
  });
}

TEST_CASE("pause: a stop that meets one is reported to the parent") {
  if (!have_root()) return;
  passes(kPausing, [] {
    const pid_t child = fork();
    if (child == 0) {
      setpgid(0, 0);
      prctl(PR_SET_PDEATHSIG, SIGKILL);
      const PauseMaker pauses;
      for (;;) pause();
    }
    const Text<48> status("/proc/", child, "/status");
    for (int stops = 0; stops < 12; ++stops) {
      for (const auto deadline = Clock::now() + 30s; proc::number(status.c_str(), "TracerPid:") == 0;)
        EXPECT(Clock::now() < deadline);
      const pid_t target = stops % 2 == 0 ? child : -child;
      int state = 0;
      EXPECT(kill(target, SIGSTOP) == 0);
      EVENTUALLY(waitpid(child, &state, WUNTRACED | WNOHANG) == child);
      EXPECT(WIFSTOPPED(state) && kill(target, SIGCONT) == 0);
    }
    kill(child, SIGKILL);
  });
}

TEST_CASE("pause: where ptrace is refused or kills, the runtime steps aside and says so") {
  if (!have_root()) return;
  for (const uint32_t action : {kRefuse, kKill}) {
    const Outcome outcome = passes(kPausing, [&] {
      make_memory_short();
      EXPECT(install_filter(make_filter({SYS_ptrace}, action)));
      const std::jthread leaking = start_leaking(whole_pages());
      EVENTUALLY((free(malloc(kMiB)), lseek(STDERR_FILENO, 0, SEEK_END) > 0));
      EXPECT(counter("pauses") == 0 && counter("spilled_bytes") == 0);
    });
    CHECK_MESSAGE(outcome.messages("pages that need a pause") == 1, outcome.errors);
  }
}

TEST_CASE("pause: a threaded program that has changed its user is not told to wait for a pause that cannot come") {
  if (!have_root()) return;
  const Outcome outcome = passes(kPausing, [] {
    EXPECT(setresuid(kNobody, kNobody, kNobody) == 0);
    const std::jthread leaking = start_leaking(whole_pages());
    EVENTUALLY(lseek(STDERR_FILENO, 0, SEEK_END) > 0);
    EXPECT(counter("pauses") == 0);
  });
  CHECK_MESSAGE(outcome.messages("ptrace is not allowed") == 1, outcome.errors);
}

TEST_CASE("pause: threads come and go, setuid is broadcast, and the host execs") {
  if (!have_root()) return;
  passes(kPausing, [] {
    const PauseMaker pauses;
    const uint64_t before = counter("pauses");
    while (counter("pauses") < before + 10) {
      std::thread([] { EXPECT(seteuid(geteuid()) == 0); }).join();
      std::this_thread::sleep_for(200us);
    }
    execlp("sleep", "sleep", "0.05", nullptr);
    EXPECT(false);
  });
}

TEST_CASE("pause: RUNTIME_PAUSE=off forbids it, and a single thread needs none") {
  const Settings settings = kPausing + Settings{"RUNTIME_PAUSE=off"};
  passes(settings, [] {
    const Leak leak(whole_pages());
    EVENTUALLY((free(malloc(kMiB)), leak.resident_share() < 0.25));
    EXPECT(counter("swaps_in_malloc") > 0 && counter("pauses") == 0 && leak.is_intact());
  });
  const Outcome outcome = passes(settings, [] {
    const std::jthread leaking = start_leaking(whole_pages());
    EVENTUALLY(lseek(STDERR_FILENO, 0, SEEK_END) > 0);
    EXPECT(counter("pauses") == 0 && counter("plain_written_bytes") == 0);
  });
  CHECK(outcome.messages("RUNTIME_PAUSE is off") == 1);
}

}  // namespace
}  // namespace stanch::test
