// Spans that live in a shared mapping of the spill file behave as anonymous memory does.
#include <fcntl.h>
#include <linux/futex.h>
#include <linux/io_uring.h>
#include <semaphore.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/uio.h>

#include <pty.h>
#include <atomic>
#include <cstring>

#include "base/kernel/proc.h"
#include "tests/support/hosted.h"
#include "tests/support/processor.h"
#include "tests/support/sandbox.h"

namespace stanch::test {
namespace {

/// Runs `body` on a shared object of a leak, once while its pages are dirty and once after they were spilled.
void with_shared_object(const std::function<void(Leak&, size_t)>& body, const Shape& shape = {}) {
  for (const bool is_spilled : {false, true}) {
    passes({"RUNTIME_UFFD=off", is_spilled ? "RUNTIME_STALE_MS=20" : "RUNTIME_STALE_MS=500"}, [&] {
      Leak leak(shape.born_shared());
      if (is_spilled) leak.await_spill();
      body(leak, leak.shared_object());
      EXPECT(leak.is_intact());
    });
  }
}

/// As another process could, with prlimit.
void limit_addresses_unseen(size_t spare) {
  const rlimit limit{static_cast<rlim_t>(status_field("VmSize:")) * kKiB + spare, RLIM_INFINITY};
  EXPECT(sys::raw(SYS_prlimit64, 0, RLIMIT_AS, sys::word(&limit)) == 0);
}

/// Objects that happen to be whole pages, without asking to be.
const Shape kPages{.object_size = kPageSize};

TEST_CASE("sharing: a fork makes everything private, and loses no racing write") {
  with_shared_object([](Leak& leak, size_t index) {
    std::atomic<bool> done = false;
    std::jthread writer([&] {
      for (size_t at = index; !done; at = at + 97 < leak.count() ? at + 97 : index + 1) {
        EXPECT(leak.is_intact(at));
        if (at != index) leak.rewrite(at);
      }
    });
    std::this_thread::sleep_for(5ms);
    in_child([&] { EXPECT(leak.is_intact(index)), leak.rewrite(index); });
    done = true;
    EXPECT(permissions_of(leak[index]) == "rw-p" && counter("made_private_bytes") > leak.bytes() / 2);
  });
}

TEST_CASE("sharing: a leak that forks all the time goes on leaving RAM with no pause") {
  passes(spilled_without_uffd().settings + Settings{"RUNTIME_PAUSE=off"}, [] {
    const std::jthread second_thread([](const std::stop_token& stop) {
      while (!stop.stop_requested()) std::this_thread::sleep_for(5ms);
    });
    std::vector<Leak> leaks;
    leaks.reserve(40);  // Growing it would be another call stack.
    for (int round = 0; round < 40; ++round) {
      leaks.emplace_back(Shape{.bytes = 2 * kMiB}.born_shared());
      in_child([&] { EXPECT(leaks.back().is_intact() && leaks[round / 2].is_intact(100)); });
    }
    // What its sites allocated before they proved cold would need a pause.
    const auto born_anonymous_kb = static_cast<long>((counter("span_bytes") - counter("born_cold_bytes")) / kKiB);
    EVENTUALLY(status_field("RssAnon:") < born_anonymous_kb + 12 * 1024 && counter("spilled_bytes") > 60 * kMiB);
    EXPECT(std::ranges::all_of(leaks, [](const Leak& leak) { return leak.is_intact(); }));
  });
}

TEST_CASE("sharing: the child of a bare fork can read its heap, and cannot write to its parent's") {
  with_shared_object([](Leak& leak, size_t index) {
    in_child([&] { EXPECT(leak.is_intact()), leak.rewrite(index), leak.free_all(); },
             [] { return static_cast<pid_t>(sys::raw(kForkCall, SIGCHLD, 0, 0, 0, 0)); });
    EXPECT(permissions_of(leak[index]) == "rw-s" && lseek(STDERR_FILENO, 0, SEEK_END) > 0);
  });
}

TEST_CASE("sharing: a fork works with little address space to spare") {
  with_shared_object([](Leak& leak, size_t index) {
    limit_addresses_unseen(6 * kMiB);
    in_child([&] { EXPECT(leak.is_intact()); });
    EXPECT(permissions_of(leak[index]) == "rw-p");
  });
}

TEST_CASE("sharing: a fork whose child would lack spans fails, by whichever call") {
  with_shared_object([](Leak& leak, size_t index) {
    const rlimit none{kMiB, RLIM_INFINITY};
    EXPECT(sys::raw(SYS_prlimit64, 0, RLIMIT_AS, sys::word(&none)) == 0);
    int master = -1;
    EXPECT(fork() == -1 && errno == ENOMEM && _Fork() == -1 && errno == ENOMEM);
    EXPECT(syscall(kForkCall, SIGCHLD, 0, 0, 0, 0) == -1 && errno == ENOMEM &&
           forkpty(&master, nullptr, nullptr, nullptr) == -1);
    EXPECT(clone([](void*) { return 0; }, leak[0], SIGCHLD, nullptr) == -1 && errno == ENOMEM);
    const rlimit any{RLIM_INFINITY, RLIM_INFINITY};
    EXPECT(setrlimit(RLIMIT_AS, &any) == 0 && leak.is_intact(index));
  });
}

TEST_CASE("sharing: a program that limits its own memory can still fork") {
  for (const auto resource : {RLIMIT_AS, RLIMIT_DATA}) {
    with_shared_object([&](Leak& leak, size_t) {
      const rlimit none{kMiB, RLIM_INFINITY};
      EXPECT(setrlimit(resource, &none) == 0);
      in_child([&] { EXPECT(leak.is_intact()); });
    });
  }
}

void refuse_mremap_with(uint32_t flag) {
  EXPECT(install_filter({BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
                         BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mremap, 0, 4),
                         BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, args) + 3 * sizeof(uint64_t)),
                         BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, MREMAP_MAYMOVE | flag, 1, 0),
                         BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, MREMAP_DONTUNMAP, 0, 1),
                         BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EINVAL),
                         BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)}));
}

TEST_CASE("sharing: none where the kernel cannot make a mapping private") {
  passes(spilled_without_uffd().settings, [] {
    refuse_mremap_with(0);
    const Leak leak;
    leak.await_spill();
    EXPECT(counter("shared_bytes") == 0);
    in_child([&] { EXPECT(leak.is_intact()); });
  });
}

TEST_CASE("sharing: where mappings cannot be copied, as before Linux 5.13, threads make spans private all the same") {
  passes(spilled_without_uffd().settings, [] {
    refuse_mremap_with(MREMAP_DONTUNMAP);
    Leak leak(kPages);
    leak.await_spill();
    EXPECT(counter("shared_bytes") > 0);
    std::vector<std::jthread> threads;
    for (size_t first = 0; first < 4; ++first) {
      threads.emplace_back([&, first] {
        for (size_t index = first * 128; index < leak.count() / 2; index += 512)
          EXPECT(mprotect(PageRange::covering(leak[index], 1).begin, kPageSize, PROT_READ | PROT_WRITE) == 0);
      });
    }
    threads.clear();
    in_child([&] {
      for (size_t index = 0; index < leak.count(); ++index) std::memset(leak[index], 0, leak.object_size());
    });
    EXPECT(counter("made_private_bytes") > 0 && leak.is_intact());
  });
}

TEST_CASE("sharing: none for a program whose code can fork, wait or register a buffer behind libc's back") {
  for (const char* library : {"bare_fork", "bare_futex", "ring"}) {
    passes(spilled_without_uffd().settings, [&] {
      load_fixture<void()>(library, "any");
      const KeeperAtWork keeper;
      const Leak leak;
      keeper.await(100ms);
      EXPECT(counter("shared_bytes") == 0 && counter("made_private_bytes") == 0);
    });
  }
}

TEST_CASE("sharing: no object that a direct read could fill, from the moment that a file is opened for one") {
  with_shared_object(
      [](Leak& leak, size_t index) {
        close(open("/var/tmp", O_TMPFILE | O_RDWR | O_DIRECT, 0600));
        EXPECT(permissions_of(leak[index]) == "rw-p" && permissions_of(Leak(kPages)[5000]) == "rw-p");
      },
      kPages);
}

TEST_CASE("sharing: a peer's writes all arrive while the leak is spilled") {
  passes(spilled_without_uffd().settings, [] {
    std::array<int, 2> ends{};
    EXPECT(pipe(ends.data()) == 0);
    const pid_t host = getpid();
    const pid_t peer = fork();
    if (peer == 0) {
      close(ends[1]);
      uint64_t value = 42;
      for (void* object = nullptr; read(ends[0], &object, sizeof object) == sizeof object;
           std::this_thread::sleep_for(20us)) {
        const iovec local{&value, sizeof value};
        const iovec remote{object, sizeof value};
        if (process_vm_writev(host, &local, 1, &remote, 1, 0) != sizeof value) _exit(1);
      }
      _exit(0);
    }
    prctl(PR_SET_PTRACER, peer);
    const Leak leak(kPages);
    for (size_t turn = 0; turn < leak.count(); ++turn) {
      const void* object = leak[turn * 7919 % leak.count()];
      EXPECT(write(ends[1], &object, sizeof object) == sizeof object);
    }
    close(ends[1]);
    expect_clean_exit(peer);
    leak.await_spill();
    for (size_t index = 0; index < leak.count(); ++index) EXPECT(*reinterpret_cast<uint64_t*>(leak[index]) == 42);
  });
}

TEST_CASE("sharing: waiters on a futex that is not private are woken after a fork") {
  const auto wake_after_fork = [](const std::function<void()>& wait, const std::function<void()>& wake) {
    std::atomic<pid_t> id = 0;
    std::jthread sleeper([&] { id = gettid(), wait(); });
    EVENTUALLY(id != 0 && proc::number(Path("/proc/self/task/", id.load(), "/syscall").c_str()) == SYS_futex);
    in_child([] {});
    wake();
  };
  with_shared_object([&](Leak& leak, size_t index) {
    auto* word = new (leak.release(index)) std::atomic<uint32_t>(0);
    wake_after_fork([&] { syscall(SYS_futex, word, FUTEX_WAIT, 0, nullptr); },
                    [&] { *word = 1, syscall(SYS_futex, word, FUTEX_WAKE, 1); });
  });
  with_shared_object([&](Leak& leak, size_t index) {
    auto* semaphore = reinterpret_cast<sem_t*>(leak.release(index));
    EXPECT(sem_init(semaphore, 1, 0) == 0);
    wake_after_fork([&] { sem_wait(semaphore); }, [&] { sem_post(semaphore); });
  });
}

TEST_CASE("sharing: MADV_DONTNEED zeroes, and keeps a protection and advice") {
  with_shared_object(
      [](Leak& leak, size_t index) {
        std::byte* page = leak.release(index);
        EXPECT(mprotect(page, kPageSize, PROT_READ) == 0 && madvise(page, kPageSize, MADV_DONTFORK) == 0);
        EXPECT(madvise(page, kPageSize, MADV_DONTNEED) == 0 && page_is_zero(page) && permissions_of(page) == "r--p");
        in_child([&] { EXPECT(permissions_of(page).empty()); });
      },
      kPages);
}

TEST_CASE("sharing: a protection that bypasses libc is carried over") {
  passes(spilled_without_uffd().settings, [] {
    const Leak leak(kPages.born_shared());
    std::byte* page = leak[leak.shared_object()];
    EXPECT(permissions_of(page) == "rw-s" && sys::raw(SYS_mprotect, sys::word(page), kPageSize, PROT_READ) == 0);
    EVENTUALLY((Leak({.bytes = kMiB}), permissions_of(page) == "r--p"));
    EXPECT(leak.is_intact());
  });
}

TEST_CASE("sharing: aligned buffers are never shared, and other buffers can be registered with io_uring") {
  passes(spilled_without_uffd().settings, [] {
    const Leak leak(whole_pages());
    leak.await_spill();
    EXPECT(counter("shared_bytes") == 0 && counter("made_private_bytes") == 0);
  });
  if (!have_io_uring()) return;
  with_shared_object([](Leak& leak, size_t index) {
    io_uring_params parameters{};
    const long ring = syscall(SYS_io_uring_setup, 1, &parameters);
    EXPECT(mmap(nullptr, kPageSize, PROT_READ, MAP_SHARED, static_cast<int>(ring), IORING_OFF_SQ_RING) != MAP_FAILED);
    const iovec buffer{leak[index], leak.object_size()};
    EXPECT(syscall(SYS_io_uring_register, ring, IORING_REGISTER_BUFFERS, &buffer, 1) == 0);
    EXPECT(permissions_of(Leak()[50'000]) == "rw-p");
  });
}

TEST_CASE("sharing: a table that is rewritten constantly becomes private, and its writes to disk stop") {
  passes({"RUNTIME_UFFD=off", "RUNTIME_STALE_MS=200"}, [] {
    // Until it is rewritten, a table that is loaded slowly looks like a leak.
    const Leak table(Shape{}.born_shared());
    table.await_spill();
    const auto rewrite = [&] {
      for (size_t index = 0; index < table.count(); index += 8) ++*reinterpret_cast<uint32_t*>(table[index]);
    };
    rewrite();
    std::this_thread::sleep_for(100ms);
    EXPECT(counter("made_private_bytes") == 0);
    // The kernel would write the pages back after half a minute.
    const auto write_back = [&] {
      for (size_t index = 0; index < table.count(); index += 4096)
        msync(PageRange::covering(table[index], 1).begin, kMiB, MS_SYNC);
    };
    EVENTUALLY((write_back(), rewrite(), counter("made_private_bytes") > table.bytes() / 2));
    const auto dirties_little = [&] {
      const auto dirtied = [] { return proc::number("/proc/thread-self/io", "write_bytes:"); };
      const auto before = dirtied();
      write_back();
      for (const auto until = std::chrono::steady_clock::now() + 600ms; std::chrono::steady_clock::now() < until;)
        rewrite();
      // The span that the site allocates from is never watched, and stays shared.
      return *dirtied() - *before < 3 * kMiB && counter("shared_bytes") < 3 * kMiB;
    };
    EVENTUALLY(dirties_little());
  });
}

TEST_CASE("sharing: freed spans are used again, zeroed") {
  passes(spilled_without_uffd().settings, [] {
    const Shape zeroed{.bytes = 8 * kMiB, .allocate = [](size_t size) {
                         auto* object = static_cast<std::byte*>(calloc(1, size));
                         EXPECT(std::count(object, object + size, std::byte{}) == static_cast<long>(size));
                         return object;
                       }};
    std::vector<Leak> leaks;
    // The site must keep growing for its spans to be born shared.
    for (size_t round = 0; round < 12; ++round) {
      leaks.emplace_back(zeroed.born_shared());
      if (round % 2 == 1) leaks[round - 1].free_all();
    }
    EXPECT(counter("shared_bytes") > 8 * kMiB && leaks.back().is_intact());
    for (Leak& leak : leaks) leak.free_all();
    EVENTUALLY(counter("disk_bytes") < counter("span_bytes") + 4 * kChunkSize);
  });
}

}  // namespace
}  // namespace stanch::test
