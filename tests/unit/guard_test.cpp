#include <doctest/doctest.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include <algorithm>
#include <span>

#include "policies/guard/guard_pages.h"
#include "tests/unit/heap_set_up.h"
#include "uffd/residency.h"

namespace stanch::test {
namespace {

constexpr size_t kSize = 1000;

std::span<std::byte> allocate(GuardPages& pages) {
  void* object = pages.allocate(kSize, 16, false, StackId::kNone).cleared().object;
  REQUIRE(object != nullptr);
  return {static_cast<std::byte*>(object), kSize};
}

TEST_CASE("guards: a slot that was closed while mmap was refused is zeroed for its next object") {
  set_up();
  GuardPages pages;
  const std::span<std::byte> first = allocate(pages);
  std::ranges::fill(first, std::byte{0x4d});
  const Tracked object = Tracked::at(first.data());
  const PageRange page = GuardPages::pages_of(object);
  bool is_locked = false;
  SUBCASE("its page can be dropped") {}
  SUBCASE("its page is locked, and so keeps its bytes") {
    REQUIRE(mlock(page.begin, page.size) == 0);
    is_locked = true;
  }

  rlimit usual{};
  REQUIRE(getrlimit(RLIMIT_AS, &usual) == 0);
  const rlimit none{0, usual.rlim_max};
  REQUIRE(setrlimit(RLIMIT_AS, &none) == 0);
  const bool was_refused = sys::map_anonymous(kPageSize) == nullptr;
  pages.close(object);
  REQUIRE(setrlimit(RLIMIT_AS, &usual) == 0);
  REQUIRE(was_refused);
  CHECK_FALSE(sys::is_readable(address_of(first.data())));
  CHECK(resident_pages(page).contains(0) == is_locked);
  PackedHeap::release(object);

  const std::span<std::byte> second = allocate(pages);
  CHECK(second.data() == first.data());
  CHECK(std::ranges::count(second, std::byte{0}) == kSize);
}

}  // namespace
}  // namespace stanch::test
