// Heap pages that the host hands to the kernel.
#include <fcntl.h>
#include <linux/futex.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include <atomic>
#include <cstring>

#include "base/kernel/pinning.h"
#include "base/sys.h"
#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

void with_whole_pages(const std::function<void(Leak&, size_t, const Stage&)>& body) {
  at_every_stage(
      [&](Leak& leak, const Stage& stage) {
        body(leak, stage.parked ? leak.count() / 2 : leak.spilled_object(), stage);
      },
      {}, whole_pages());
}

bool is_resident(std::byte* page) {
  unsigned char flag = 0;
  return mincore(page, kPageSize, &flag) == 0 && (flag & 1) != 0;
}

/// Gives the keeper time for whatever it might wrongly do.
void let_the_rest_spill(const Leak& leak) {
  EVENTUALLY(counter("spilled_bytes") > leak.bytes() / 2 && counter("parked_bytes") == 0 &&
             leak.resident_share() < 0.4);
  std::this_thread::sleep_for(100ms);
}

void outlast_a_new_leak(std::chrono::milliseconds least) {
  const KeeperAtWork keeper;
  const Leak later;
  keeper.await(least);
}

TEST_CASE("pages: a locked page stays in RAM") {
  with_whole_pages([](Leak& leak, size_t index, const Stage&) {
    EXPECT(mlock(leak[index], kPageSize) == 0);
    let_the_rest_spill(leak);
    EXPECT(is_resident(leak[index]) && status_field("VmLck:") == 4);
  });
}

TEST_CASE("pages: after mlockall the runtime steps aside and says so") {
  if (!have_root()) return;
  const Outcome outcome = passes(spilled().settings, [] {
    const Leak leak;
    leak.await_spill();
    EXPECT(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
    const Leak later;
    EXPECT(leak.resident_share() == 1 && later.resident_share() == 1 && status_field("Threads:") == 1);
    EXPECT(munlockall() == 0);
    later.await_spill();
    EXPECT(leak.is_intact() && later.is_intact());
  });
  CHECK(outcome.messages("locked all its memory") == 1);
}

TEST_CASE("pages: a protected page keeps its protection") {
  for (const int protection : {PROT_NONE, PROT_READ, PROT_READ | PROT_EXEC}) {
    with_whole_pages([&](Leak& leak, size_t index, const Stage&) {
      leak.rewrite(index);
      EXPECT(mprotect(leak[index], kPageSize, protection) == 0);
      const std::string permissions = permissions_of(leak[index]);
      let_the_rest_spill(leak);
      EXPECT(permissions != "rw-p" && permissions_of(leak[index]) == permissions);
      EXPECT(mprotect(leak[index], kPageSize, PROT_READ | PROT_WRITE) == 0);
    });
  }
}

TEST_CASE("pages: a lock or protection that bypasses libc is respected too") {
  with_and_without_uffd(
      [] {
        const Leak leak(whole_pages());
        std::byte* locked = leak[leak.count() / 2];
        std::byte* guarded = leak[leak.count() / 3 * 2];
        EXPECT(sys::raw(SYS_mlock, sys::word(locked), kPageSize) == 0);
        EXPECT(sys::raw(SYS_mprotect, sys::word(guarded), kPageSize, PROT_NONE) == 0);
        let_the_rest_spill(leak);
        EXPECT(status_field("VmLck:") == 4 && permissions_of(guarded) == "---p");
        EXPECT(mprotect(guarded, kPageSize, PROT_READ) == 0 && leak.is_intact());
      },
      {"RUNTIME_STALE_MS=500"});
}

TEST_CASE("pages: madvise behaves as on anonymous memory") {
  with_whole_pages([](Leak& leak, size_t index, const Stage&) {
    std::byte* dropped = leak.release(index);
    EXPECT(madvise(dropped, kPageSize, MADV_DONTNEED) == 0 && page_is_zero(dropped));
    EXPECT(madvise(leak.release(index + 1), kPageSize, MADV_FREE) == 0);
    EXPECT(madvise(leak[index + 2], kPageSize, MADV_WIPEONFORK) == 0);
    in_child([&] { EXPECT(page_is_zero(leak[index + 2]) && leak.is_intact(index + 3)); });
    let_the_rest_spill(leak);
    EXPECT(page_is_zero(dropped));
  });
}

TEST_CASE("pages: a mapping laid over an object is left alone") {
  with_whole_pages([](Leak& leak, size_t index, const Stage&) {
    const int file = memfd_create("own", 0);
    EXPECT(ftruncate(file, kPageSize) == 0);
    auto* page = static_cast<char*>(
        mmap(leak.release(index), kPageSize, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file, 0));
    let_the_rest_spill(leak);
    EXPECT(write(file, "x", 1) == 1 && *page == 'x');
  });
}

TEST_CASE("pages: O_DIRECT reads and writes") {
  with_whole_pages([](Leak& leak, size_t, const Stage&) {
    const int file = open("/var/tmp", O_TMPFILE | O_RDWR | O_DIRECT, 0600);
    std::vector<std::pair<size_t, std::byte*>> copies;
    for (size_t from = 0; from < leak.count() / 2; from += 101) {
      std::byte* to = copies.emplace_back(from, leak.release(from + leak.count() / 2)).second;
      EXPECT(pwrite(file, leak[from], kPageSize, 0) == kPageSize && pread(file, to, kPageSize, 0) == kPageSize);
    }
    let_the_rest_spill(leak);
    for (const auto& [from, to] : copies) EXPECT(leak.matches(from, to));
  });
}

TEST_CASE("pages: a thread that sleeps on a futex in an old object is woken") {
  for (const int privacy : {0, FUTEX_PRIVATE_FLAG}) {
    with_whole_pages([&](Leak& leak, size_t index, const Stage&) {
      auto* word = new (leak.release(index)) std::atomic<uint32_t>(0);
      std::thread sleeper([&] {
        while (*word == 0) syscall(SYS_futex, word, FUTEX_WAIT | privacy, 0, nullptr);
      });
      let_the_rest_spill(leak);
      *word = 1;
      syscall(SYS_futex, word, FUTEX_WAKE | privacy, 1);
      sleeper.join();
    });
  }
}

TEST_CASE("pages: a robust mutex reports its owner's death") {
  with_whole_pages([](Leak& leak, size_t index, const Stage&) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    auto* mutex = reinterpret_cast<pthread_mutex_t*>(leak.release(index));
    EXPECT(pthread_mutex_init(mutex, &attributes) == 0);
    std::thread([&] { pthread_mutex_lock(mutex), outlast_a_new_leak(400ms); }).join();
    EXPECT(pthread_mutex_trylock(mutex) == EOWNERDEAD);
  });
}

TEST_CASE("pages: objects that ask for huge pages are spilled without being parked") {
  with_and_without_uffd([] {
    const Leak leak({.object_size = 4 * kMiB, .bytes = 48 * kMiB, .allocate = [](size_t size) {
                       void* object = aligned_alloc(kChunkSize, size);
                       madvise(object, size, MADV_HUGEPAGE);
                       return object;
                     }});
    leak.await_spill();
    EXPECT(counter("pauses") + counter("swaps_in_malloc") > 0 && leak.is_intact());
  });
}

TEST_CASE("pages: a buffer registered with io_uring stays the one that the kernel writes") {
  if (!have_io_uring()) return;
  with_whole_pages([&](Leak& leak, size_t index, const Stage& stage) {
    static std::chrono::milliseconds least;
    least = stage.parked ? 1500ms : 300ms;
    const auto read_into = load_fixture<int(void*, void (*)())>("ring", "read_into_registered_page");
    const int error = read_into(leak.release(index), [] { outlast_a_new_leak(least); });
    errno = error;  // A failure prints it.
    // Before Linux 6.5 a page that has moved is refused, and this one moved before the library was loaded.
    EXPECT(error == 0 || ((error == EOPNOTSUPP || error == EFAULT) && !pins_private_file_pages()) ||
           (error == EOPNOTSUPP && counter("spilled_bytes") > 0));
  });
}

TEST_CASE("pages: a thread whose stack is a leaked object") {
  at_every_stage(
      [](Leak& leak, const Stage&) {
        pthread_attr_t attributes;
        pthread_t thread{};
        pthread_attr_init(&attributes);
        EXPECT(pthread_attr_setstack(&attributes, leak.release(leak.count() / 2), leak.object_size()) == 0);
        const auto sleep = [](void* argument) { return outlast_a_new_leak(300ms), argument; };
        EXPECT(pthread_create(&thread, &attributes, sleep, nullptr) == 0 && pthread_join(thread, nullptr) == 0);
      },
      {}, whole_pages(32));
}

TEST_CASE("userfaultfd: its requests fail now and then, with EAGAIN among others") {
  if (!have_userfaultfd()) return;
  for (const std::string kernel : {"", ",old-kernel"}) {
    passes(with_faults("random:20" + kernel) + Settings{"RUNTIME_STALE_MS=200"}, [] {
      // Failures can also keep a process from parking at all, so it takes the first that does.
      EVENTUALLY((unshare(0), Leak({.bytes = 4 * kMiB}), counter("parked_bytes") > 0));
      const Leak leak;
      EVENTUALLY(counter("parked_bytes") > leak.bytes() / 4);
      // What is parked may belong to the earlier leaks, so this one is read until its turn has come.
      EVENTUALLY((EXPECT(leak.is_intact()), counter("faults") > 0));
    });
  }
}

TEST_CASE("pages: a registration with the host's own userfaultfd is accepted, and lasts") {
  if (!have_userfaultfd()) return;
  at_every_stage(
      [](Leak& leak, const Stage&) {
        const int own = static_cast<int>(syscall(SYS_userfaultfd, O_CLOEXEC));
        const size_t index = leak.count() / 4 * 3;
        uffdio_api api{UFFD_API, 0, 0};
        uffdio_register request{{address_of(leak[index]), kPageSize}, UFFDIO_REGISTER_MODE_MISSING, 0};
        EXPECT(ioctl(own, UFFDIO_API, &api) == 0 && ioctl(own, UFFDIO_REGISTER, &request) == 0 &&
               leak.is_intact(index));
        const KeeperAtWork keeper;
        const Leak later({.bytes = 4 * kMiB});
        keeper.await(100ms);
        const std::vector<std::byte> bytes(leak[index], leak[index] + kPageSize);
        uffdio_copy copy{address_of(leak[index]), address_of(bytes.data()), kPageSize, 0, 0};
        EXPECT(madvise(leak[index], kPageSize, MADV_DONTNEED) == 0 && ioctl(own, UFFDIO_COPY, &copy) == 0);
      },
      {}, whole_pages());
}

}  // namespace
}  // namespace stanch::test
