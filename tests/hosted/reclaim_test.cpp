// RUNTIME_RECLAIM=lost: what goes, and what must stay.
#include <aio.h>
#include <doctest/doctest.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <sys/epoll.h>
#include <sys/mman.h>

#include <csignal>
#include <cstring>
#include <set>
#include <thread>

#include "tests/support/hidden.h"
#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

const Settings kReclaiming{"RUNTIME_RECLAIM=lost", "RUNTIME_STALE_MS=40", "RUNTIME_GUARD_MS=off"};
const Settings kReclaimingBare = kReclaiming + Settings{"RUNTIME_SPILL_DIR=none", "RUNTIME_UFFD=off"};
constexpr auto kFilling = std::byte{0x5a};

/// Objects from one site, of which the program keeps no pointer.
[[gnu::noinline]] std::vector<Hidden> lose(size_t bytes, size_t size) {
  std::vector<Hidden> objects(bytes / size);
  for (Hidden& object : objects) object = Hidden(std::memset(malloc(size), static_cast<int>(kFilling), size));
  scrub_stack();
  return objects;
}

bool is_filled_with(Hidden object, size_t size, std::byte value) {
  return std::all_of(object.get(), object.get() + size, [&](std::byte each) { return each == value; });
}

TEST_CASE("reclaim: lost objects of any size give up their RAM, and their addresses then show zeros") {
  for (const size_t size : {size_t{48}, size_t{20'000}, 3 * kMiB}) {
    const Outcome outcome = passes(kReclaimingBare, [&] {
      const std::vector<Hidden> objects = lose(96 * kMiB, size);
      EVENTUALLY(counter("reclaimed_bytes") > 80 * kMiB && status_field("RssAnon:") < 48 * 1024);
      const Leak newer({.object_size = size});
      const auto zeroed = std::ranges::count_if(objects, [&](Hidden object) {
        EXPECT(*object.get() == kFilling || *object.get() == std::byte{0});
        return *object.get() == std::byte{0};
      });
      EXPECT(static_cast<size_t>(zeroed) > objects.size() * 3 / 4 && newer.is_intact());
    });
    CHECK(outcome.messages() == 0);
  }
}

TEST_CASE("reclaim: it is off unless it is asked for") {
  passes({"RUNTIME_STALE_MS=5"}, [] {
    const std::vector<Hidden> objects = lose(24 * kMiB, 256);
    EVENTUALLY(counter("spilled_bytes") > 16 * kMiB);
    EXPECT(counter("scans") == 0);
    for (const Hidden object : objects) EXPECT(is_filled_with(object, 256, kFilling));
  });
}

TEST_CASE("reclaim: a spilled leak is read once while it is reachable, and gives up its disk when it is not") {
  with_and_without_uffd(
      [] {
        struct Node {
          Node* next;
          std::array<size_t, 31> rest;
        };
        // In short lists, so that a stale copy of a pointer holds little.
        static std::array<Node* volatile, 256> lists;
        for (Node* volatile& list : lists) {
          for (size_t index = 0; index < 1024; ++index) list = new Node{list, {index}};
        }
        EVENTUALLY(counter("spilled_bytes") > 60 * kMiB);
        const auto read_in_two_scans = [] {
          const uint64_t read = counter("scan_read_bytes");
          const uint64_t scans = counter("scans");
          EVENTUALLY(lose(kMiB / 16, 4000).size() != 0 && counter("scans") >= scans + 2);
          return counter("scan_read_bytes") - read;
        };
        EVENTUALLY(read_in_two_scans() < 16 * kMiB);
        EXPECT(counter("scan_read_bytes") > 32 * kMiB);
        for (Node* volatile& list : lists) {
          size_t length = 0;
          for (const Node* node = list; node != nullptr; node = node->next) EXPECT(node->rest[0] == 1023 - length++);
          EXPECT(length == 1024);
          list = nullptr;
        }
        EVENTUALLY(lose(kMiB / 64, 4000).size() != 0 && counter("spilled_bytes") < 24 * kMiB);
        EVENTUALLY(counter("disk_bytes") < 32 * kMiB);
      },
      kReclaiming);
}

/// Each of these keeps one object, and the objects between them are lost.
class Holders {
 public:
  static constexpr size_t kSize = 2 * kPageSize;

  ~Holders() {
    done_ = true;
    threads_.clear();
  }

  [[gnu::noinline]] bool hold(size_t way, Hidden object) {
    const uintptr_t address = object.address();
    switch (way) {
      case 0:
        return keep(address + kSize / 2 + 3);
      case 1:
        return keep(address + kSize);
      case 2:
        return keep(address | 7);
      case 3:
        return keep(address | uintptr_t{0xfffe8} << 44);
      case 4:
        return keep(address - 1);
      case 5:
        return std::memcpy(packed_.data() + 3, &address, sizeof address) != nullptr;
      case 6:
      case 7:
        return keep_in_mapping(address, way == 6 ? MAP_PRIVATE : MAP_SHARED);
      case 8:
      case 9:
      case 10:
        return keep_in_thread(object, way);
      case 11:
        return keep_in_unforked_mapping(address);
      case 12:
        return keep_in_finished_request(object.get());
      default:
        return give_to_kernel(way - 13, object.get());
    }
  }

 private:
  bool keep(uintptr_t word) {
    words_.push_back(word);
    return true;
  }

  static bool keep_in_mapping(uintptr_t address, int kind) {
    auto* page = static_cast<uintptr_t*>(mmap(nullptr, kPageSize, PROT_READ | PROT_WRITE, kind | MAP_ANONYMOUS, -1, 0));
    *page = address;
    return kind == MAP_SHARED || mprotect(page, kPageSize, PROT_NONE) == 0;
  }

  static bool keep_in_unforked_mapping(uintptr_t address) {
    void* page = mmap(nullptr, kPageSize, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    return madvise(std::memcpy(page, &address, sizeof address), kPageSize, MADV_DONTFORK) == 0;
  }

  static bool keep_in_finished_request(void* object) {
    aiocb request{};
    request.aio_fildes = open("/dev/null", O_RDONLY);
    request.aio_sigevent.sigev_notify = SIGEV_SIGNAL;
    request.aio_sigevent.sigev_signo = SIGRTMIN;
    request.aio_sigevent.sigev_value.sival_ptr = object;
    return aio_read(&request) == 0 && eventually([&] { return aio_error(&request) == 0; });
  }

  bool keep_in_thread(Hidden object, size_t way) {
    const int before = holders_;
    threads_.emplace_back([this, object, way] {
      [[maybe_unused]] const volatile uintptr_t on_stack = way == 10 ? object.address() : 0;
      (way == 10 ? Hidden() : object).hold_in_register(way == 9, holders_, done_);
    });
    return eventually([&] { return holders_ != before; });
  }

  static bool give_to_kernel(size_t way, void* object) {
    std::array<int, 2> ends{};
    EXPECT(pipe(ends.data()) == 0);
    epoll_event event{.events = EPOLLIN, .data = {.ptr = object}};
    sigevent alarm{};
    alarm.sigev_value.sival_ptr = object;
    alarm.sigev_signo = SIGRTMIN;
    timer_t timer{};
    const stack_t stack{object, 0, kSize};
    return way == 0   ? epoll_ctl(epoll_create1(0), EPOLL_CTL_ADD, ends[0], &event) == 0
           : way == 1 ? write(ends[1], &object, sizeof object) == sizeof object
           : way == 2 ? timer_create(CLOCK_MONOTONIC, &alarm, &timer) == 0
           : way == 3 ? sigqueue(getpid(), SIGRTMIN, alarm.sigev_value) == 0
                      : sigaltstack(&stack, nullptr) == 0;
  }

  std::vector<uintptr_t> words_;
  std::array<char, 16> packed_{};
  std::atomic<int> holders_{0};
  std::atomic<bool> done_{false};
  std::vector<std::jthread> threads_;
};

TEST_CASE("reclaim: tags, ends, registers, mappings and the kernel all keep an object") {
  passes(kReclaimingBare, [] {
    sigset_t queued;
    sigemptyset(&queued);
    sigaddset(&queued, SIGRTMIN);
    sigprocmask(SIG_BLOCK, &queued, nullptr);
    constexpr size_t kWays = 18;
    constexpr size_t kSize = Holders::kSize;
    Holders holders;
    std::vector<Hidden> held;
    std::vector<Hidden> controls;
    for (size_t round = 0; round <= kWays + 1; ++round) {
      const std::vector<Hidden> objects = lose(4 * kMiB, kSize);
      if (round == 0 || round > kWays) continue;
      EXPECT(holders.hold(round - 1, held.emplace_back(objects.back())));
      controls.push_back(objects[objects.size() / 2]);
      scrub_stack();
    }
    EVENTUALLY(counter("reclaimed_bytes") > (4 * kWays - 4) * kMiB);
    const uint64_t scans = counter("scans");
    EVENTUALLY(counter("scans") > scans + 1);
    for (const Hidden object : held) EXPECT(is_filled_with(object, kSize, kFilling));
    EXPECT(std::ranges::count_if(controls, [](Hidden each) { return is_filled_with(each, kSize, std::byte{0}); }) > 8);
  });
}

TEST_CASE("reclaim: a pointer to just before a large object keeps it") {
  passes(kReclaimingBare, [] {
    Hidden held;
    volatile uintptr_t one_based = 0;
    for (int round = 0; round < 6; ++round) {
      const std::vector<Hidden> objects = lose(16 * kMiB, kMiB);
      if (round == 3) one_based = (held = objects.back()).address() - sizeof(double);
    }
    EVENTUALLY(counter("reclaimed_bytes") > 80 * kMiB);
    EXPECT(one_based != 0 && is_filled_with(held, kMiB, kFilling));
  });
}

TEST_CASE("reclaim: lost objects that point to each other go, though one of them is held") {
  passes(kReclaimingBare, [] {
    struct Pair {
      Pair* self;
      std::array<char, 56> rest;
    };
    [[maybe_unused]] static Pair* volatile held;
    for (size_t index = 0; index < kMiB; ++index) {
      held = new Pair{};
      held->self = held;
    }
    EVENTUALLY(counter("reclaimed_bytes") > 56 * kMiB);
  });
}

TEST_CASE("reclaim: objects that are read through hidden pointers are spared, and the log says so") {
  const Outcome outcome = passes(kReclaimingBare + Settings{"RUNTIME_STALE_MS=200"}, [] {
    // They are reachable until the reading begins.
    Leak leak({.object_size = 1024, .bytes = 16 * kMiB});
    std::vector<Hidden> objects;
    std::vector<std::byte> firsts;
    for (size_t index = 0; index < leak.count(); ++index) {
      firsts.push_back(*leak[index]);
      objects.emplace_back(leak.release(index));
    }
    const auto read_all = [&] {
      for (size_t index = 0; index < objects.size(); ++index) EXPECT(*objects[index].get() == firsts[index]);
      return counter("spared_bytes") > 24 * kMiB;
    };
    EVENTUALLY(read_all());
    const uint64_t scans = counter("scans");
    EVENTUALLY(counter("scans") > scans + 1);
    EXPECT(read_all() && counter("reclaimed_bytes") == 0);
  });
  CHECK(outcome.messages("it hides pointers") == 1);
}

TEST_CASE("reclaim: it steps aside where the kernel has requests that no scan can see, or threads cannot be paused") {
  for (const bool has_ring : {true, false}) {
    const Outcome outcome =
        passes(kReclaimingBare + Settings{has_ring ? "RUNTIME_PAUSE=auto" : "RUNTIME_PAUSE=off"}, [&] {
          aio_context_t context = 0;
          EXPECT(!has_ring || syscall(SYS_io_setup, 8, &context) == 0);
          std::thread(pause).detach();
          const std::vector<Hidden> objects = lose(16 * kMiB, 256);
          EVENTUALLY(!lose(kMiB / 16, 256).empty() && counter("abandoned_scans") > 8);
          EXPECT(counter("reclaimed_bytes") == 0 && is_filled_with(objects.back(), 256, kFilling));
        });
    CHECK(outcome.messages(has_ring ? "asynchronous I/O" : "RUNTIME_PAUSE is off") == 1);
  }
}

TEST_CASE("reclaim: a forked child reclaims its own leak") {
  passes(kReclaimingBare, [] {
    const Leak kept;
    EVENTUALLY(counter("scans") != 0);
    in_child([&] {
      lose(32 * kMiB, 256);
      EVENTUALLY(counter("reclaimed_bytes") > 24 * kMiB);
      EXPECT(kept.is_intact());
    });
  });
}

}  // namespace
}  // namespace stanch::test
