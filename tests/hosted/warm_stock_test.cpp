// The pages that the keeper faults in ahead for a site that grows quickly.
#include "tests/support/hosted.h"

namespace stanch::test {
namespace {

void* allocate_zeros(size_t size) {
  auto* object = static_cast<std::byte*>(calloc(1, size));
  EXPECT(std::all_of(object, object + size, [](std::byte each) { return each == std::byte{}; }));
  return object;
}

/// Leaks until some spans were born warm and more warm stock is waiting.
std::vector<Leak> leak_quickly() {
  const uint64_t before = counter("born_warm_bytes");
  std::vector<Leak> leaks;
  while (counter("born_warm_bytes") < before + 16 * kMiB || counter("warm_bytes") == 0) {
    EXPECT(leaks.size() < 2000);
    leaks.emplace_back(Shape{.bytes = kMiB / 2, .allocate = allocate_zeros});
    std::this_thread::sleep_for(1ms);
  }
  return leaks;
}

bool are_intact(const std::vector<Leak>& leaks) {
  return std::ranges::all_of(leaks, [](const Leak& leak) { return leak.is_intact(); });
}

bool have_one_node() { return have(access("/sys/devices/system/node/node1", F_OK) != 0, "a single NUMA node"); }

TEST_CASE("warm stock: it serves a quick leak, which spills, and is given up once the leak stops") {
  if (!have_one_node()) return;
  with_and_without_uffd([] {
    const std::vector<Leak> leaks = leak_quickly();
    EVENTUALLY(counter("warm_bytes") == 0 && counter("spilled_bytes") > counter("born_warm_bytes") / 2);
    EXPECT(are_intact(leaks));
  });
}

TEST_CASE("warm stock: a parent and its child share none of it") {
  if (!have_one_node()) return;
  with_and_without_uffd([] {
    const std::vector<Leak> earlier = leak_quickly();
    in_child([&] { EXPECT(are_intact(leak_quickly()) && are_intact(earlier)); });
    EXPECT(are_intact(leak_quickly()) && are_intact(earlier));
  });
}

TEST_CASE("warm stock: pages that die while they are dirty give their blocks back") {
  if (!have_one_node()) return;
  passes({"RUNTIME_UFFD=off", "RUNTIME_STALE_MS=300"}, [] {
    std::vector<Leak> leaks = leak_quickly();
    size_t live = 0;
    for (Leak& leak : leaks) {
      for (size_t index = 0; index < leak.count(); ++index) {
        if (address_of(leak[index]) % kBlockSize >= 3 * kPageSize) free(leak.release(index));
      }
      live += leak.bytes() * 3 / 16;
    }
    EVENTUALLY(counter("warm_bytes") == 0 && counter("disk_bytes") < 2 * live + 4 * kMiB);
    EXPECT(are_intact(leaks));
  });
}

}  // namespace
}  // namespace stanch::test
