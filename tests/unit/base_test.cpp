#include <doctest/doctest.h>

#include <random>
#include <set>
#include <span>

#include "base/arena.h"
#include "base/kernel/seccomp.h"
#include "base/page_set.h"
#include "base/size_class.h"
#include "base/text.h"
#include "policies/jemalloc.h"
#include "tests/support/sandbox.h"

namespace stanch::test {
namespace {

TEST_CASE("size classes: are jemalloc's") {
  std::mt19937_64 random(1);
  for (size_t round = 1; round < 100'000; ++round) {
    const size_t size = round < 70'000 ? round : 1 + (random() >> (24 + random() % 30));
    REQUIRE(usable_size(size) == jemalloc_nallocx(size, 0));
    REQUIRE(fast_site_class(size) == site_class(usable_size(size)));
  }
}

TEST_CASE("page sets: agree with std::set") {
  std::mt19937_64 random(2);
  for (int round = 0; round < 300; ++round) {
    PageSet pages;
    std::set<size_t> model;
    for (size_t step = random() % 12; step-- > 0;) {
      const size_t first = random() % kChunkPages;
      const size_t count = random() % (kChunkPages - first + 1);
      PageSet stretch;
      stretch.insert(first, count);
      const bool adding = random() % 3 != 0;
      pages = adding ? pages | stretch : pages - stretch;
      for (size_t page = first; page < first + count; ++page)
        adding ? void(model.insert(page)) : void(model.erase(page));
    }
    std::set<size_t> seen;
    pages.for_each_stretch([&](PageSet::Stretch stretch) {
      REQUIRE((!model.contains(stretch.first - 1) && !model.contains(stretch.first + stretch.count)));
      for (size_t page = 0; page < stretch.count; ++page) seen.insert(stretch.first + page);
    });
    REQUIRE((seen == model && pages.count() == model.size()));
  }
}

TEST_CASE("arena: records are zeroed and never overlap") {
  std::mt19937_64 random(3);
  std::vector<std::span<uint8_t>> records(500);
  for (int round = 0; round < 20'000; ++round) {
    const size_t index = random() % records.size();
    std::span<uint8_t>& record = records[index];
    REQUIRE(std::ranges::count(record, static_cast<uint8_t>(index | 1)) == std::ssize(record));
    arena::release(record.data(), record.size());
    const size_t size = 1 + random() % (size_t{2} << random() % 15);
    record = {static_cast<uint8_t*>(arena::allocate(size)), size};
    REQUIRE(std::ranges::count(record, 0) == std::ssize(record));
    std::ranges::fill(record, static_cast<uint8_t>(index | 1));
  }
}

TEST_CASE("text: is cut to fit, and a user's text stays on its line") {
  CHECK(Text<8>("abcdef", 12345).view() == "abcdef1");
  CHECK(Line(Quoted{"a\nb\x1b[0m%s"}).view() == "\"a\\x0ab\\x1b[0m%s\"");
  CHECK(Line(Bytes{3 * kMiB}, ' ', Bytes{1025}, ' ', Errno{ENOSPC}).view() == "3M 1025 No space left on device");
}

TEST_CASE("seccomp: a filter is judged by what it could do") {
  CHECK(seccomp::may_punish(make_filter({SYS_mincore}, kKill), SYS_mincore));
  CHECK(seccomp::may_punish(make_filter({SYS_mincore}, SECCOMP_RET_TRAP), SYS_mincore));
  CHECK(!seccomp::may_punish(make_filter({SYS_mincore}, kKill), SYS_mremap));
  CHECK(!seccomp::may_punish(make_filter({SYS_mincore}, kRefuse), SYS_mincore));
  CHECK(seccomp::may_punish(make_filter({SYS_read}, SECCOMP_RET_ALLOW, kKill), SYS_mincore));

  std::vector<sock_filter> by_argument = filter_for_the_device();
  CHECK(!seccomp::may_punish(by_argument, SYS_ioctl));
  by_argument[4].k = kKill;
  CHECK(seccomp::may_punish(by_argument, SYS_ioctl));
  CHECK(!seccomp::may_punish(by_argument, SYS_read));
}

}  // namespace
}  // namespace stanch::test
