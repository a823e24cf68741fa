// stress [SECONDS [SEED [COUNTER...]]]: threads allocate, free, resize, write, fork and make system calls, and compare
// every object with a shadow copy. Run it under libstanch-faulty.so with RUNTIME_STALE_MS=1; tests/soak does. It fails
// unless each COUNTER moves.
#include <fcntl.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <algorithm>
#include <cstring>
#include <mutex>
#include <random>
#include <span>
#include <string>
#include <utility>

#include "base/kernel/userfaultfd.h"
#include "tests/support/hidden.h"
#include "tests/support/leak.h"
#include "tests/support/processor.h"

extern "C" [[gnu::weak]] void* mallocx(size_t size, int flags);

namespace stanch::test {
namespace {

using Clock = std::chrono::steady_clock;

constexpr size_t kThreads = 4;
constexpr size_t kBatches = 24;  ///< For each thread. A batch is allocated together, so that it can go stale together.
constexpr size_t kBatchBytes = 3 * kMiB / 2;
constexpr std::array<size_t, 10> kSizes{16, 48, 256, 1000, 4096, 9000, 20'000, 100'000, 300'000, 2'500'000};

struct Object {
  std::byte* data = nullptr;
  std::byte* shadow = nullptr;
  size_t size = 0;

  void check() const {
    const bool is_intact = size == 0 || std::memcmp(data, shadow, size) == 0;
    if (!is_intact) describe_damage();
    EXPECT(is_intact);
  }

  /// A soak fails too rarely to be asked again. This allocates nothing, since the child of a bare fork may not.
  void describe_damage() const {
    const auto [found, expected] = std::mismatch(data, data + size, shadow);
    if (found == data + size) return;
    std::fprintf(stderr, "process %d: byte %td of %zu at %p is %d, not %d\n", getpid(), found - data, size, data,
                 static_cast<int>(*found), static_cast<int>(*expected));
  }
};

/// An object for which the caller names an arena is never the runtime's.
template <class T>
struct InJemalloc : std::allocator<T> {
  template <class U>
  struct rebind {
    using other = InJemalloc<U>;
  };
  T* allocate(size_t count) { return static_cast<T*>(mallocx(count * sizeof(T), 1 << 20)); }
  void deallocate(T* memory, size_t /*count*/) { free(memory); }
};
using Batch = std::vector<Object, InJemalloc<Object>>;

const bool reclaims = getenv("RUNTIME_RECLAIM") != nullptr;

std::mutex exchange_lock;
Batch exchanged;  ///< Passes batches between threads, so that objects are freed by strangers.

class Worker {
 public:
  explicit Worker(uint64_t seed) : random_(seed), file_(memfd_create("scratch", 0)) {}

  void run(Clock::time_point until) {
    while (Clock::now() < until) step();
    check_all();
    if (child_ != 0) expect_clean_exit(std::exchange(child_, 0));
  }

 private:
  size_t below(size_t bound) { return random_() % bound; }

  void scribble(Object& object, size_t from, size_t size) {
    const int value = static_cast<int>(below(256));
    std::memset(object.data + from, value, size);
    std::memset(object.shadow + from, value, size);
  }

  Object make(size_t size, size_t form) {
    void* data = form == 0 ? malloc(size) : form == 1 ? calloc(1, size) : aligned_alloc(size < 4096 ? 16 : 4096, size);
    Object object{static_cast<std::byte*>(data), InJemalloc<std::byte>().allocate(size), size};
    EXPECT(object.data != nullptr);
    if (form == 1) std::memset(object.shadow, 0, size), object.check();
    scribble(object, 0, size);
    return object;
  }

  static void discard(Object& object) {
    free(object.data);
    free(object.shadow);
    object = {};
  }

  void replace(Batch& batch) {
    const bool look_first = below(2) == 0;
    const bool loses = reclaims && below(2) == 0;
    for (Object& object : batch) {
      if (look_first) object.check();
      if (loses) object.data = nullptr;
      discard(object);
    }
    const size_t size = kSizes[below(kSizes.size())];
    const size_t form = below(3);
    batch.resize(std::min<size_t>(kBatchBytes / size + 1, 20'000));
    for (Object& object : batch) object = make(size, form);
  }

  void thin_out(Batch& batch) {
    const size_t keep_one_in = 2 + below(30);
    for (Object& object : batch) {
      if (below(keep_one_in) != 0) discard(object);
    }
  }

  void resize(Object& object) {
    const size_t size = 1 + below(std::min(2 * object.size, 4 * kMiB));
    object.data = static_cast<std::byte*>(realloc(object.data, size));
    std::byte* shadow = InJemalloc<std::byte>().allocate(size);
    const size_t kept = std::min(size, object.size);
    std::memcpy(shadow, object.shadow, kept);
    free(std::exchange(object.shadow, shadow));
    object.size = size;
    scribble(object, kept, size - kept);
  }

  void copy_through_kernel(const Object& from, Object& to) const {
    const auto size = static_cast<ssize_t>(std::min(from.size, to.size));
    EXPECT(pwrite(file_, from.data, size, 0) == size && pread(file_, to.data, size, 0) == size);
    std::memmove(to.shadow, from.shadow, size);
  }

  void touch_protection(const Object& object) {
    if (object.size < kPageSize || address_of(object.data) % kPageSize != 0) return;
    EXPECT(mprotect(object.data, kPageSize, PROT_NONE) == 0);
    std::this_thread::sleep_for(std::chrono::microseconds(below(2000)));
    EXPECT(mprotect(object.data, kPageSize, PROT_READ | PROT_WRITE) == 0);
  }

  void check_all() const {
    for (const Batch& batch : batches_) std::ranges::for_each(batch, &Object::check);
  }

  /// The child checks its snapshot while the parent goes on changing the same objects.
  void start_child() {
    if (child_ != 0) expect_clean_exit(child_);
    const bool may_allocate = below(2) == 0;
    child_ = may_allocate    ? fork()
             : below(2) == 0 ? _Fork()
                             : static_cast<pid_t>(syscall(kForkCall, SIGCHLD, 0, 0, 0, 0));
    EXPECT(child_ >= 0);
    if (child_ != 0) return;
    for (int round = 0; may_allocate && round < 4; ++round) replace(batches_[below(kBatches)]);
    std::this_thread::sleep_for(std::chrono::milliseconds(below(60)));
    check_all();
    _exit(0);
  }

  /// Leaves the object's only pointer in an epoll set, or in another thread's register, while two scans go by.
  void hide_for_two_scans(Object& object) {
    const Hidden hidden(object.data);
    const size_t way = below(3);
    const int set = epoll_create1(0);
    const int event = eventfd(0, 0);
    if (epoll_event entry{.events = EPOLLIN, .data = {.ptr = hidden.get()}}; way == 0) {
      EXPECT(epoll_ctl(set, EPOLL_CTL_ADD, event, &entry) == 0);
      explicit_bzero(&entry, sizeof entry);
    }
    std::atomic<int> holders{0};
    std::atomic<bool> done{false};
    std::jthread holder([&] { (way == 0 ? Hidden() : hidden).hold_in_register(way == 1, holders, done); });
    while (holders == 0) std::this_thread::yield();
    object.data = nullptr;
    scrub_stack();
    const uint64_t scans = counter("scans");
    for (const auto until = Clock::now() + 2s; counter("scans") < scans + 3 && Clock::now() < until;)
      std::this_thread::sleep_for(5ms);
    object.data = hidden.get();
    done = true;
    object.check();
    close(set);
    close(event);
  }

  void step_on_batch(Batch& batch, size_t roll) {
    if (roll < 50 || batch.empty()) return replace(batch);
    if (roll < 62) return thin_out(batch);
    if (roll < 75) return void(std::ranges::for_each(batch, &Object::check));
    if (roll < 88) {
      for (Object& object : batch) {
        if (object.size != 0) scribble(object, below(object.size), 1);
      }
    } else if (roll < 97) {
      const std::scoped_lock lock(exchange_lock);
      std::swap(batch, exchanged);
    } else if (roll < 99) {
      start_child();
    } else if (below(8) == 0) {
      EXPECT(unshare(0) == 0);  // Stops the runtime's threads, and starts new ones.
    }
  }

  void step() {
    Batch& batch = batches_[std::min(below(kBatches), below(kBatches))];
    const size_t roll = below(1000);
    if (roll < 100 || batch.empty()) return step_on_batch(batch, roll);
    Object& object = batch[below(batch.size())];
    Object& other = batch[below(batch.size())];
    if (roll < 350) {
      const timespec nap{0, static_cast<long>(below(3'000'000))};
      EXPECT(nanosleep(&nap, nullptr) == 0);
    } else if (object.size == 0) {
      object = make(other.size + 1, 0);
    } else if (roll < 550) {
      object.check();
    } else if (roll < 750) {
      const size_t from = below(object.size);
      scribble(object, from, 1 + below(object.size - from));
    } else if (roll < 830) {
      resize(object);
    } else if (roll < 900) {
      discard(object);
    } else if (roll < 902 && reclaims) {
      hide_for_two_scans(object);
    } else if (roll < 995) {
      if (other.size != 0) copy_through_kernel(other, object);
    } else {
      touch_protection(object);
    }
  }

  std::mt19937_64 random_;
  int file_;
  pid_t child_ = 0;
  std::array<Batch, kBatches> batches_;
};

/// Whether pages have been written, and each of the `mechanisms`, which are counters, has run.
bool has_moved_pages(std::span<char*> mechanisms) {
  return counter("ring_written_bytes") + counter("plain_written_bytes") > 0 &&
         std::ranges::all_of(mechanisms, [](const char* name) { return counter(name) > 0; });
}

}  // namespace
}  // namespace stanch::test

int main(int argc, char** argv) {
  namespace test = stanch::test;
  const auto until = test::Clock::now() + std::chrono::seconds(argc > 1 ? std::stol(argv[1]) : 5);
  const uint64_t seed = argc > 2 ? std::stoul(argv[2]) : 1;
  const std::span mechanisms =
      std::span(argv, static_cast<size_t>(argc)).subspan(static_cast<size_t>(std::min(argc, 3)));
  if (std::ranges::count(mechanisms, std::string_view("parkings")) != 0 && !stanch::Userfaultfd::open().descriptor)
    return std::puts("SKIPPED: this needs userfaultfd"), 0;
  EXPECT(mallocx != nullptr);
  std::vector<std::jthread> threads;
  for (size_t thread = 0; thread < test::kThreads; ++thread) {
    threads.emplace_back([=] {
      test::Worker worker(seed * test::kThreads + thread);
      worker.run(until);
      // A short run on a busy machine can end before the keeper has done much.
      while (!test::has_moved_pages(mechanisms) && test::Clock::now() < until + std::chrono::seconds(60))
        worker.run(test::Clock::now() + std::chrono::seconds(1));
    });
  }
  threads.clear();

  for (const char* name :
       {"promotions", "parkings", "faults", "ring_written_bytes", "plain_written_bytes", "returned_bytes", "merges",
        "born_cold_bytes", "made_private_bytes", "pauses", "failed_pauses", "scans", "reclaimed_bytes"}) {
    std::printf("%s %lu\n", name, test::counter(name));
  }
  std::fflush(stdout);
  EXPECT(test::has_moved_pages(mechanisms));
}
