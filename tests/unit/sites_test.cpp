// The unwinder, the routes, and the decision to promote.
#include <alloca.h>
#include <doctest/doctest.h>
#include <execinfo.h>

#include <deque>
#include <random>

#include "runtime/sites/routes.h"
#include "tests/support/processor.h"

namespace stanch::test {
namespace {

/// Recurses through frames of several shapes, chosen by the digits of `path`, and ends in with_frame().
void descend(uint64_t path, void (*visit)(StackFrame));

template <size_t Size>
[[gnu::noinline]] void fixed_frame(uint64_t path, void (*visit)(StackFrame)) {
  std::array<volatile char, Size> locals;
  locals[0] = 1;
  descend(path, visit);
  locals[Size - 1] = locals[0];
}

[[gnu::noinline]] void variable_frame(uint64_t path, void (*visit)(StackFrame)) {
  auto* locals = static_cast<volatile char*>(alloca(1 + path % 5000));
  descend(path, visit);
  *locals = 1;
}

[[gnu::noinline]] void through_libc(uint64_t path, void (*visit)(StackFrame)) {
  std::array<std::pair<uint64_t, void (*)(StackFrame)>, 2> items{{{path, visit}, {path, visit}}};
  qsort(items.data(), 2, sizeof items[0], [](const void* item, const void*) {
    const auto [path, visit] = *static_cast<const std::pair<uint64_t, void (*)(StackFrame)>*>(item);
    return descend(path, visit), 0;
  });
}

[[gnu::noinline]] void descend(uint64_t path, void (*visit)(StackFrame)) {
  constexpr std::array kShapes{fixed_frame<8>, fixed_frame<70'000>, variable_frame, through_libc};
  path < 4 ? with_frame(visit) : kShapes[path % 4](path / 4, visit);
  asm volatile("");
}

Walker walker;

TEST_CASE("unwinder: agrees with libgcc on random stacks") {
  std::mt19937_64 random(1);
  for (int round = 0; round < 500; ++round) {
    descend(1 << 20 | random() % (1 << 20), [](StackFrame frame) {
      std::array<Step, 16> ours;
      std::array<void*, 20> theirs{};
      REQUIRE(walker.walk(frame, ours).size() == ours.size());
      backtrace(theirs.data(), theirs.size());
      const auto same = [](const void* address, Step step) { return address_of(address) == step.return_address; };
      REQUIRE(std::search(theirs.begin(), theirs.end(), ours.begin(), ours.end(), same) != theirs.end());
    });
  }
}

TEST_CASE("routes: match exactly the stacks that were added and not removed") {
  static std::deque<Site> sites;
  static std::mt19937_64 random(2);
  static size_t matches = 0;
  for (int round = 0; round < 5000; ++round) {
    descend(1 << 10 | random() % (1 << 10), [](StackFrame frame) {
      std::array<Step, kSiteDepth> storage;
      const std::span<const Step> steps = walker.walk(frame, storage);
      SiteKey key{0, {}, false, static_cast<SizeClass>(random() % 3)};
      std::ranges::transform(steps, key.return_addresses.begin(), &Step::return_address);
      const auto known = std::ranges::find(sites, key, &Site::key);
      Site& site = known != sites.end() ? *known : sites.emplace_back(key);

      const Routes::Node* leaf = routes.match(key.size_class, frame);
      REQUIRE((leaf != nullptr ? leaf->site : nullptr) == (site.is_promoted() ? &site : nullptr));
      const Routes::Node* quick = routes.follow(key.size_class, frame);
      REQUIRE(

          (leaf == nullptr ? quick == nullptr || quick->cursor_index == 0 : quick == leaf || quick->rule.has_caller()));
      REQUIRE((leaf == nullptr || Routes::may_match(frame)));
      matches += leaf != nullptr ? 1 : 0;

      if (random() % 4 != 0) return;
      if (!site.pool) site.pool.reset(arena::create<Pool>(key.size_class, false));
      site.pool->cursor_index = 1;
      site.route = site.is_promoted() ? nullptr : site.pool.get();
      if (site.is_promoted()) {
        REQUIRE(routes.add(site, steps));
      } else {
        routes.remove(site);
      }
    });
  }
  CHECK((matches > 1000 && sites.size() > 20));
}

/// Feeds Growth a site whose live samples follow `live(step)`, a step every 10 ms. Returns the step of its promotion.
template <class Live>
std::optional<int> promotion_step(Live live, Growth growth = {}, uint64_t weight = 32 * kKiB) {
  for (int step = 1; step < 20'000; ++step) {
    const auto samples = static_cast<uint32_t>(live(step));
    if (growth.observe(samples, samples * weight, 10ms * step, 30s, Growth::flood_for(30s))) return step;
  }
  return std::nullopt;
}

TEST_CASE("growth: a steady leak is promoted, and a plateau or a cycle is not") {
  std::mt19937_64 random(3);
  CHECK(promotion_step([](int step) { return 1 + step / 50; }).value_or(9999) < 1000);
  CHECK(promotion_step([](int step) { return step; }, {}, 8 * kMiB).value_or(9999) <= 4);
  CHECK(!promotion_step([](int) { return 1; }));
  CHECK(!promotion_step([&](int step) { return std::min(step, 100) + random() % 10; }));
  CHECK(!promotion_step([](int step) { return 1 + step % 200; }));
}

TEST_CASE("growth: a site that emptied must do more than refill") {
  Growth growth;
  growth.note_emptied(200 * kMiB);
  CHECK(!promotion_step([](int step) { return 1 + step % 200; }, growth, kMiB));
  CHECK(promotion_step([](int step) { return step; }, growth, kMiB).value_or(9999) < 400);
  CHECK(promotion_step([](int step) { return 1 + step / 50; }, growth).has_value());
}

}  // namespace
}  // namespace stanch::test
