// The rule, against seeded random services on a fake clock. FakeService checks its invariants at every event.
#include <doctest/doctest.h>

#include <random>

#include "tests/unit/fake_service.h"

namespace stanch::test {
namespace {

constexpr Duration kDay = 24h;
constexpr Duration kForever = 1000 * kDay;
constexpr uint64_t kLimit = 128 * kMiB;
constexpr uint64_t kNoLimit = kTiB;

class Dice {
 public:
  explicit Dice(uint64_t seed) : random_(seed) {}

  size_t between(size_t least, size_t most) { return least + random_() % (most - least + 1); }
  Duration between(Duration least, Duration most) {
    return least + Duration(random_() % static_cast<uint64_t>((most - least).count()));
  }
  FakeService service(uint64_t limit) {
    const bool parks = between(0, 1) == 0;
    return {limit, 30s, parks ? Supply::kOverflow : Supply::kColdAndOverflow, parks || between(0, 1) == 0};
  }

 private:
  std::mt19937_64 random_;
};

TEST_CASE("rule: a service that fits and uses its memory writes nothing in a month, at any fill up to nine tenths") {
  for (uint64_t seed = 0; seed < 6; ++seed) {
    CAPTURE(seed);
    Dice dice(seed);
    FakeService service = dice.service(kLimit);
    const size_t sites = dice.between(1, 5);
    const size_t spans = (seed == 0 ? 115 : dice.between(30, 115)) / sites;
    for (size_t site = 0; site < sites; ++site)
      service.add({.span_every = dice.between(1ms, 10s), .most_spans = spans, .written_for = kForever});
    service.run_for(30 * kDay);
    CHECK((service.written_bytes == 0 && service.file_bytes == 0));
    CHECK((service.lost > 0ns && service.lost < 30 * kDay / 10'000));
  }
}

TEST_CASE("rule: what a start-up loads is left alone for half an hour, even if it is never used") {
  FakeService service(kLimit, 30s, Supply::kColdAndOverflow, true);
  service.add({.span_every = 100ms, .most_spans = 100});
  service.run_for(29min);
  CHECK((service.written_bytes == 0 && service.lost == 0ns));
  service.run_for(10min);
  CHECK((service.written_bytes == 100 * kMiB && service.sites[0].record.cold_by_age == 0ns));
}

TEST_CASE("rule: a cold leak is written once and stays level for two months, beside sites that are busy") {
  for (uint64_t seed = 0; seed < 6; ++seed) {
    CAPTURE(seed);
    Dice dice(seed);
    FakeService service(kNoLimit, 30s, seed % 2 == 0 ? Supply::kOverflow : Supply::kColdAndOverflow, true);
    service.add({.span_every = 10ms, .most_spans = 40, .written_for = kForever});
    service.add(
        {.span_every = dice.between(2min, 20min), .most_spans = SIZE_MAX, .written_for = dice.between(1s, 10min)});
    service.run_for(60 * kDay);
    const uint64_t leaked = service.sites[1].spans * kMiB;
    CHECK(service.most_anonymous_bytes <= 64 * kMiB);
    CHECK((service.written_bytes >= leaked - 24 * kMiB && service.written_bytes <= leaked + leaked / 100));
  }
}

TEST_CASE("rule: no mix of leaks, sweeps and tables takes anonymous memory to the limit") {
  for (uint64_t seed = 0; seed < 24; ++seed) {
    CAPTURE(seed);
    Dice dice(seed);
    FakeService service = dice.service(kLimit);
    for (size_t site = dice.between(2, 4); site-- > 0;) {
      service.add({.span_every = dice.between(1ms, dice.between(2ms, 1min)),
                   .most_spans = dice.between(70, 150),
                   .written_for = dice.between(0, 3) == 0 ? kForever : dice.between(0s, 5min),
                   .swept_every = dice.between(0, 1) == 0 ? 0ns : dice.between(10min, 5h)});
    }
    service.run_for(kDay);
    CHECK(service.file_bytes >= 12 * kMiB);
    CHECK(service.lost < kDay / 100);
  }
}

TEST_CASE("rule: of a swept heap that does not fit, what fits stays put") {
  FakeService service(kLimit, 30s, Supply::kColdAndOverflow, true);
  service.add({.span_every = 20ms, .most_spans = 256, .swept_every = 5s});
  service.run_for(1h);
  CHECK(service.anonymous_bytes > kLimit / 4 * 3);
}

TEST_CASE("rule: a table that is loaded slowly and rewritten later comes back to anonymous memory") {
  FakeService service(kLimit, 30s, Supply::kColdAndOverflow, true);
  service.add({.span_every = 3s, .most_spans = 115, .busy_from = 10min});
  service.run_for(9min);
  CHECK(service.file_bytes > 100 * kMiB);
  service.run_for(5min);
  CHECK((service.file_bytes == 0 && service.sites[0].record.heat > 0.9));
}

TEST_CASE("rule: the price never falls as the headroom does") {
  rule::Conditions conditions{
      .period = 30s, .heap_pages = 1000, .reserve = pressure::Reserve::of(kLimit, kLimit, true)};
  double price = 0;
  for (conditions.headroom = kLimit; conditions.headroom != 0; conditions.headroom -= kMiB) {
    REQUIRE(conditions.price() >= price);
    price = conditions.price();
  }
  CHECK(price > 40 * rule::Conditions{.heap_pages = 1000, .reserve = {}}.price());
}

TEST_CASE("rule: processes that all rewrite their files promise no more together than the headroom that they share") {
  const rule::Facts span{
      .stage = Age::Stage::kWatched, .backing = rule::Backing::kShared, .pages = 256, .obstacle = {}};
  const auto promised_beside = [&](uint64_t rivals) {
    rule::Conditions conditions{.period = 30s,
                                .headroom = 20 * kMiB,
                                .reserve = {8 * kMiB, 8 * kMiB},
                                .file_bytes = 15 * kMiB,
                                .wanted_by_others = rivals * 15 * kMiB,
                                .rivals = rivals,
                                .rewrites_file = true};
    while (conditions.file_bytes != 0 &&
           rule::decide(span, {}, {.pages = 256, .touched = 256}, conditions, 1h).action == rule::Action::kMakePrivate)
      conditions.promised += kMiB, conditions.headroom -= kMiB, conditions.file_bytes -= kMiB;
    return conditions.promised;
  };
  CHECK(promised_beside(0) == 15 * kMiB);
  CHECK(promised_beside(2) == 4 * kMiB);
}

TEST_CASE("rule: a span that has thinned out is watched although its site is in debt") {
  rule::Facts span{.pages = 256, .born = 1h, .obstacle = {}, .site_pages = 1000, .site_grew_at = 1h + 20s};
  const SiteRecord site{.owed = 1s, .owed_at = 1h + 30s};
  const rule::Conditions conditions{.period = 30s, .heap_pages = 1000, .reserve = {}};
  CHECK(rule::decide(span, site, conditions, 1h + 30s).reason == Stay::kCostly);
  span.has_thinned = true;
  CHECK(rule::decide(span, site, conditions, 1h + 30s).action == rule::Action::kWatch);
}

TEST_CASE("rule: a site that grows is left alone while the heap as a whole does not") {
  const rule::Facts span{.pages = 256, .born = 1h, .obstacle = {}, .site_pages = 1000, .site_grew_at = 1h + 20s};
  const auto action = [&](size_t growing_pages) {
    const rule::Conditions conditions{
        .period = 30s, .heap_pages = 32'000, .growing_pages = growing_pages, .reserve = {}};
    return rule::decide(span, {}, conditions, 1h + 30s).action;
  };
  CHECK(action(1000) == rule::Action::kStay);
  CHECK(action(4000) == rule::Action::kWatch);
}

}  // namespace
}  // namespace stanch::test
