#include "tests/support/leak.h"

#include <sys/mman.h>
#include <sys/wait.h>

#include <algorithm>
#include <utility>

#include "base/clock.h"
#include "base/kernel/proc.h"

namespace stanch::test {
namespace {

/// When the keeper is late with shared spans, a thread takes anonymous ones, which a busy threaded program keeps in
/// RAM. A test can leak all its bytes within one stall of the disk, so it lets the keeper catch up.
void wait_if_keeper_is_late() {
  static std::atomic<uint64_t> overdue{0};
  if (const uint64_t bytes = find_counter("overdue_bytes").value_or(0); overdue.exchange(bytes) == bytes) return;
  const uint64_t before = counter("disk_bytes");
  for (int waits = 0; waits < 60 && counter("disk_bytes") == before; ++waits) std::this_thread::sleep_for(5ms);
}

}  // namespace

Shape whole_pages(size_t pages) {
  return {.object_size = pages * kPageSize, .allocate = [](size_t size) { return aligned_alloc(kPageSize, size); }};
}

Leak::Leak(const Shape& shape)
    : object_size_(shape.object_size), objects_(shape.bytes / shape.object_size), versions_(objects_.size()) {
  const auto progress = [] { return counter("born_cold_bytes") + counter("parkings"); };
  const uint64_t progress_before = shape.is_born_shared ? progress() : 0;
  const auto deadline = std::chrono::steady_clock::now() + 30s;
  // One call makes the objects of the proof and those that are kept, so that they have one site.
  for (size_t index = 0, made = 0; index < count(); ++made) {
    objects_[index] = static_cast<std::byte*>(shape.allocate ? shape.allocate(object_size_) : malloc(object_size_));
    EXPECT(objects_[index] != nullptr);
    rewrite(index);
    const bool ends_block = made % (kBlockSize / object_size_ + 1) == 0;
    if (index == 0 && shape.is_born_shared && (!ends_block || progress() == progress_before)) {
      EXPECT(std::chrono::steady_clock::now() < deadline);
      const char* period = getenv("RUNTIME_STALE_MS");
      EXPECT(period != nullptr);
      if (ends_block) std::this_thread::sleep_for(1000us * std::stol(period) / 16);
      continue;
    }
    if (ends_block) wait_if_keeper_is_late();
    ++index;
  }
}

std::byte Leak::expected(size_t index, size_t offset) const {
  const uint64_t seed = (index * 0x9e3779b97f4a7c15 >> 40) + versions_[index];
  return static_cast<std::byte>(seed + offset + (offset >> 8) * 7 + (offset >> 16));
}

void Leak::rewrite(size_t index) {
  ++versions_[index];
  std::byte* object = objects_[index];
  for (size_t offset = 0; offset < object_size_; ++offset) object[offset] = expected(index, offset);
}

std::byte* Leak::release(size_t index) { return std::exchange(objects_[index], nullptr); }

void Leak::free_all() {
  for (size_t index = 0; index < count(); ++index) free(release(index));
}

bool Leak::matches(size_t index, const std::byte* bytes) const {
  std::byte difference{};
  for (size_t offset = 0; offset < object_size_; ++offset) difference |= bytes[offset] ^ expected(index, offset);
  return difference == std::byte{};
}

bool Leak::is_intact() const {
  for (size_t index = 0; index < count(); ++index) {
    if (!is_intact(index)) return false;
  }
  return true;
}

double Leak::share_of_pages(const std::function<bool(std::byte*)>& counts) const {
  constexpr size_t kProbes = 997;
  size_t probed = 0;
  size_t resident = 0;
  for (size_t probe = 0; probe < kProbes; ++probe) {
    const size_t offset = bytes() / kProbes * probe;
    const std::byte* object = objects_[offset / object_size_];
    if (object == nullptr) continue;
    ++probed;
    resident += counts(PageRange::covering(object + offset % object_size_, 1).begin) ? 1 : 0;
  }
  return static_cast<double>(resident) / static_cast<double>(std::max<size_t>(probed, 1));
}

double Leak::cached_share() const {
  return share_of_pages([](std::byte* page) {
    unsigned char flag = 0;
    EXPECT(mincore(page, kPageSize, &flag) == 0);
    return (flag & 1) != 0;
  });
}

double Leak::resident_share() const {
  // Where the pagemap cannot be read, the runtime keeps nothing cached.
  const Descriptor pagemap = Descriptor::open("/proc/thread-self/pagemap", O_RDONLY);
  if (!pagemap) return cached_share();
  return share_of_pages([&](std::byte* page) {
    uint64_t entry = 0;
    EXPECT(pread(pagemap.get(), &entry, sizeof entry, address_of(page) / kPageSize * sizeof entry) == sizeof entry);
    return entry >> 63 != 0;
  });
}

bool Leak::is_file_backed(size_t index) const {
  bool found = false;
  proc::for_each_line("/proc/thread-self/maps", [&](std::string_view text) {
    const proc::MapsLine line(text);
    found = found || (line.range.contains(objects_[index]) && !line.name.empty());
  });
  return found;
}

size_t Leak::spilled_object() const {
  size_t index = count() / 2;
  while (index < count() && !is_file_backed(index)) index += count() / 100 + 1;
  EXPECT(index < count());
  return index;
}

bool Leak::is_cached(size_t index) const {
  unsigned char flag = 0;
  return mincore(PageRange::covering(objects_[index], 1).begin, kPageSize, &flag) == 0 && (flag & 1) != 0;
}

size_t Leak::shared_object() const {
  size_t index = count() / 4 * 3;
  while (index < count() && permissions_of(objects_[index]) != "rw-s") ++index;
  EXPECT(index < count());
  return index;
}

void Leak::await_spill() const {
  const auto is_spilled = [&] {
    // A parked page is not resident either.
    return counter("spilled_bytes") >= bytes() / 4 * 3 && counter("parked_bytes") == 0 && resident_share() < 0.25 &&
           counter("parked_bytes") == 0;
  };
  // A thread that is running cannot be paused unnoticed, so this one mostly sleeps.
  EVENTUALLY((std::this_thread::sleep_for(10ms), is_spilled()));
}

long status_field(const char* label) {
  const std::optional<uint64_t> value = proc::number("/proc/thread-self/status", label);
  EXPECT(value);
  return static_cast<long>(*value);
}

std::string permissions_of(const void* address) {
  std::string found;
  proc::for_each_line("/proc/self/maps", [&](std::string_view text) {
    if (const proc::MapsLine line(text); line.range.contains(address)) found = line.permissions;
  });
  return found;
}

void in_child(const std::function<void()>& body, const std::function<pid_t()>& fork_function) {
  const pid_t child = fork_function();
  if (child == 0) {
    body();
    _exit(0);
  }
  expect_clean_exit(child);
}

void expect_clean_exit(pid_t child) {
  int status = -1;
  EXPECT(child > 0 && waitpid(child, &status, __WALL) == child);
  if (status != 0) dprintf(STDERR_FILENO, "child %d ended with status %#x\n", child, status);
  EXPECT(status == 0);
}

}  // namespace stanch::test
