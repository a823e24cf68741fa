// Memory that the host maps for itself.
#include <pthread.h>
#include <semaphore.h>
#include <sys/mman.h>

#include <atomic>
#include <csignal>
#include <cstring>
#include <random>

#include "base/sys.h"
#include "tests/support/hosted.h"

extern "C" void* map_plain_memory(size_t size);

namespace stanch::test {
namespace {

/// Grows the site of `map` slowly until it is promoted.
void promote(const std::function<void*()>& map, size_t size) {
  const uint64_t before = counter("mapped_bytes");
  const auto grow = [&] {
    for (size_t bytes = 0; bytes < 128 * kKiB; bytes += size) EXPECT(map() != nullptr);
  };
  EVENTUALLY((grow(), counter("mapped_bytes") > before));
}

Leak leak_mappings(size_t size = kMiB) {
  promote([&] { return map_plain_memory(size); }, size);
  return Leak({.object_size = size, .allocate = map_plain_memory});
}

void with_spilled_mapping(const std::function<void(Leak&, size_t)>& body) {
  with_and_without_uffd([&] {
    Leak leak = leak_mappings();
    leak.await_spill();
    body(leak, leak.spilled_object());
    EXPECT(leak.is_intact());
  });
}

bool is_mapped(std::byte* page) { return msync(page, kPageSize, MS_ASYNC) == 0; }
bool is_zero(const std::byte* bytes, size_t size) {
  return std::all_of(bytes, bytes + size, [](std::byte byte) { return byte == std::byte{}; });
}

TEST_CASE("mappings: those of a growing site leave RAM, and a child gets a snapshot") {
  for (const size_t size : {kPageSize, 3 * kMiB + kPageSize}) {
    with_and_without_uffd([&] {
      Leak leak = leak_mappings(size);
      leak.await_spill();
      in_child([&] { EXPECT(leak.is_intact()), leak.rewrite(1), munmap(leak[2], size); });
      EXPECT(leak.is_intact());
    });
  }
}

TEST_CASE("mappings: pages that are trimmed for alignment are packed without gaps") {
  with_and_without_uffd([] {
    constexpr size_t kSize = 16 * kKiB;
    const auto map_aligned = [](size_t /*size*/ = 0) -> void* {
      auto* start = static_cast<std::byte*>(map_plain_memory(2 * kSize));
      EXPECT(is_zero(start, 2 * kSize));
      std::memset(start, 1, 2 * kSize);
      std::byte* aligned = pointer_at(round_down(address_of(start) + kSize, kSize));
      EXPECT(munmap(start, aligned - start) == 0);
      EXPECT(aligned == start + kSize || munmap(aligned + kSize, start + kSize - aligned) == 0);
      return aligned;
    };
    promote(map_aligned, kSize);
    const Leak leak({.object_size = kSize, .allocate = map_aligned});
    leak.await_spill();
    EXPECT(leak.is_intact() && counter("span_bytes") < leak.bytes() / 4 * 5);
  });
}

TEST_CASE("mappings: munmap unmaps, gives the disk back, and leaves the addresses to the host") {
  with_spilled_mapping([](Leak& leak, size_t index) {
    std::byte* cut = leak.release(index);
    const std::vector<std::byte> before(cut, cut + kMiB);
    EXPECT(munmap(cut + kPageSize, kPageSize) == 0 && !is_mapped(cut + kPageSize));
    EXPECT(munmap(cut + 1, kPageSize) == -1 && errno == EINVAL);
    auto* own = static_cast<char*>(mmap(cut + kPageSize, kPageSize, PROT_READ | PROT_WRITE,
                                        MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0));
    EXPECT(own != MAP_FAILED);
    *own = 7;
    EXPECT(std::equal(cut + 2 * kPageSize, cut + kMiB, before.begin() + 2 * kPageSize));
    EXPECT(munmap(cut, kPageSize) == 0 && munmap(cut + 2 * kPageSize, kMiB - 2 * kPageSize) == 0 && !is_mapped(cut));

    for (size_t each = 0; each < leak.count(); ++each) EXPECT(each == index || munmap(leak.release(each), kMiB) == 0);
    EVENTUALLY(counter("spilled_bytes") < 4 * kMiB);
    const Leak later({.bytes = 64 * kMiB});
    later.await_spill();
    EXPECT(*own == 7 && later.is_intact());
  });
}

TEST_CASE("mappings: mremap grows, moves and shrinks them") {
  with_spilled_mapping([](Leak& leak, size_t index) {
    auto* moved = static_cast<std::byte*>(mremap(leak[index], kMiB, 8 * kMiB, MREMAP_MAYMOVE));
    EXPECT(moved != MAP_FAILED && is_zero(moved + kMiB, 7 * kMiB));
    Leak later = leak_mappings();
    later.await_spill();
    EXPECT(leak.matches(index, moved));
    leak.release(index);

    std::byte* shrunk = later.release(later.spilled_object());
    const std::byte first = *shrunk;
    EXPECT(mremap(shrunk, kMiB, kPageSize, 0) == shrunk && !is_mapped(shrunk + kPageSize));
    EXPECT(mremap(shrunk, kPageSize, kMiB, 0) == shrunk && *shrunk == first &&
           is_zero(shrunk + kPageSize, kMiB - kPageSize));
    EXPECT(later.is_intact());
  });
}

TEST_CASE("mappings: a file that the host maps in their place stays a file") {
  with_spilled_mapping([](Leak& leak, size_t index) {
    const int file = memfd_create("own", 0);
    EXPECT(pwrite(file, "x", 1, kPageSize) == 1 && pwrite(file, "y", 1, 0) == 1);
    std::byte* place = leak.release(index);
    EXPECT(munmap(place, kPageSize) == 0);
    for (const int flags : {MAP_SHARED | MAP_FIXED_NOREPLACE, MAP_PRIVATE | MAP_FIXED}) {
      auto* own = static_cast<char*>(mmap(place, kPageSize, PROT_READ | PROT_WRITE, flags, file, 0));
      EXPECT(own != MAP_FAILED && madvise(own, kPageSize, MADV_DONTNEED) == 0 && *own == 'y');
      own = static_cast<char*>(mremap(own, kPageSize, 2 * kPageSize, MREMAP_MAYMOVE));
      EXPECT(own != MAP_FAILED && own[kPageSize] == 'x');
      place += 2 * kPageSize;
    }
  });
}

TEST_CASE("mappings: one that MAP_FIXED has failed to replace is still plain memory") {
  with_spilled_mapping([](Leak& leak, size_t index) {
    EXPECT(mmap(leak[index], kMiB, PROT_READ, MAP_PRIVATE | MAP_FIXED, -1, 0) == MAP_FAILED && leak.is_intact(index));
    std::byte* kept = leak.release(index);
    EXPECT(madvise(kept, kMiB, MADV_DONTNEED) == 0 && is_zero(kept, kMiB));
  });
}

TEST_CASE("mappings: after mlockall, new ones are locked") {
  if (!have_root()) return;
  with_spilled_mapping([](Leak& /*leak*/, size_t /*index*/) {
    EXPECT(mlockall(MCL_FUTURE) == 0);
    const uint64_t mapped = counter("mapped_bytes");
    const long locked = status_field("VmLck:");
    EXPECT(map_plain_memory(kMiB) != nullptr);
    EXPECT(counter("mapped_bytes") == mapped && status_field("VmLck:") >= locked + 1024);
  });
}

/// Random calls on mappings at every stage, against a copy of what each should hold.
void random_calls(uint64_t seed) {
  struct Held {
    std::byte* begin;
    std::vector<uint8_t> pages;  ///< The byte that fills each.
    [[nodiscard]] size_t size() const { return pages.size() * kPageSize; }
    void check() const {
      for (size_t at = 0; at < size(); at += kPageSize / 2) EXPECT(begin[at] == std::byte{pages[at / kPageSize]});
    }
  };
  constexpr std::array kSizes{5 * kPageSize, kMiB, 3 * kMiB};
  for (const size_t size : kSizes) promote([&] { return map_plain_memory(size); }, size);
  std::mt19937_64 random(seed);
  std::vector<Held> all;
  for (int step = 0; step < 300 || counter("spilled_bytes") < 8 * kMiB; ++step, std::this_thread::sleep_for(1ms)) {
    const size_t size = kSizes[random() % 2 * (1 + random() % 8 / 7)];
    all.push_back({static_cast<std::byte*>(map_plain_memory(size)), std::vector<uint8_t>(size / kPageSize)});
    for (int call = 0; call < 2; ++call) {
      Held& held = call == 0 ? all.back() : all[random() % all.size()];
      held.check();
      const size_t first = random() % held.pages.size();
      const size_t count = 1 + random() % (held.pages.size() - first);
      std::byte* start = held.begin + first * kPageSize;
      const auto fill = [&](uint8_t value) { std::fill_n(&held.pages[first], count, value); };
      switch (call == 0 ? 0 : random() % 24) {
        case 0:
          std::memset(start, step % 255 + 1, count * kPageSize), fill(step % 255 + 1);
          break;
        case 1:
          EXPECT(madvise(start, count * kPageSize, MADV_DONTNEED) == 0), fill(0);
          break;
        case 2:
          EXPECT(mmap(start, count * kPageSize, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1,
                      0) == start),
              fill(0);
          break;
        case 3:
          EXPECT(mprotect(start, kPageSize, PROT_READ) == 0 && permissions_of(start) == "r--p");
          EXPECT(mprotect(start, kPageSize, PROT_READ | PROT_WRITE) == 0);
          break;
        case 4:
          EXPECT(munmap(start, held.size() - first * kPageSize) == 0);
          held.pages.resize(first);
          std::erase_if(all, [](const Held& each) { return each.pages.empty(); });
          break;
        case 5:
          // A mapping that has had another laid over part of it may be several to the kernel.
          if (void* moved = mremap(held.begin, held.size(), held.size() + kPageSize, MREMAP_MAYMOVE);
              moved != MAP_FAILED) {
            held.begin = static_cast<std::byte*>(moved);
            held.pages.push_back(0);
          }
          break;
        case 6:
          in_child([&] { held.check(); });
          break;
        default:
          break;
      }
    }
  }
  for (const Held& held : all) held.check();
}

TEST_CASE("mappings: random calls do what they do to anonymous memory") {
  with_and_without_uffd([] { random_calls(1); });
}

TEST_CASE("mappings: a site whose pages the host manages stays with the kernel, and all of a module that purges") {
  passes(spilled().settings, [] {
    for (int step = 0; step < 200; ++step, std::this_thread::sleep_for(1ms)) {
      EXPECT(mprotect(map_plain_memory(kMiB), kPageSize, PROT_NONE) == 0);
      void* own = mmap(nullptr, kMiB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
      if (step == 0) EXPECT(madvise(own, kPageSize, MADV_DONTNEED) == 0);
      EXPECT(mmap(nullptr, 3 * kMiB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED);
    }
    EXPECT(counter("mapped_bytes") == 0);
    promote([] { return map_plain_memory(2 * kMiB); }, 2 * kMiB);
  });
}

TEST_CASE("mappings: a heap that is built in a burst stays with the kernel") {
  passes({}, [] {
    const Leak heap({.object_size = kMiB, .bytes = 64 * kMiB, .allocate = map_plain_memory});
    EXPECT(counter("mapped_bytes") == 0 && status_field("Threads:") == 1);
  });
}

TEST_CASE("mappings: a collector can map and unmap while it holds other threads in a signal handler") {
  with_and_without_uffd([] {
    static sem_t stopped;
    static sem_t resumed;
    sem_init(&stopped, 0, 0), sem_init(&resumed, 0, 0);
    signal(SIGUSR1, [](int) { sem_post(&stopped), sem_wait(&resumed); });
    const Leak leak = leak_mappings();
    std::jthread mutator([](const std::stop_token& stop) {
      while (!stop.stop_requested()) munmap(map_plain_memory(kMiB), kMiB);
    });
    const uint64_t before = counter("mapped_bytes");
    for (int collection = 0; collection < 300; ++collection, std::this_thread::sleep_for(50us)) {
      pthread_kill(mutator.native_handle(), SIGUSR1);
      sem_wait(&stopped);
      EXPECT(munmap(map_plain_memory(kMiB), kMiB) == 0);
      sem_post(&resumed);
    }
    EXPECT(counter("mapped_bytes") > before && leak.is_intact());
  });
}

}  // namespace
}  // namespace stanch::test
