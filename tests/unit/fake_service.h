// A service, a clock and a back end that exist only as numbers, so that the rule can be run for months in a moment.
#pragma once

#include <deque>
#include <map>

#include "policies/aging/rule.h"
#include "policies/heap/stock.h"

namespace stanch::test {

struct FakeSite {
  Duration span_every{};  ///< The time between two new spans.
  size_t most_spans = 0;
  Duration written_for{};                ///< A span is rewritten all the time until it is this old.
  Duration swept_every{};                ///< Every span is rewritten at these intervals. Zero for never.
  Duration busy_from = Duration::max();  ///< From then on, every span is rewritten all the time.

  SiteRecord record{};
  size_t spans = 0;
  Time grew_at{};
};

class FakeService {
 public:
  static constexpr size_t kSpanPages = 256;
  static constexpr uint64_t kSpanBytes = kSpanPages * kPageSize;

  FakeService(uint64_t limit, Duration period, Supply supply, bool can_evict);

  void add(const FakeSite& site);
  /// It checks the invariants after every event.
  void run_for(Duration length);

  std::deque<FakeSite> sites;
  uint64_t anonymous_bytes = 0;
  uint64_t most_anonymous_bytes = 0;
  uint64_t file_bytes = 0;
  uint64_t written_bytes = 0;
  Duration lost{};  ///< By the host, to watches and to pages that came back.
  size_t events = 0;

 private:
  struct FakeSpan {
    FakeSite* site;
    rule::Facts facts;
    Time watched_since{};
    Duration at_risk{};
  };
  struct Event {
    FakeSite* grows = nullptr;
    FakeSpan* is_due = nullptr;
  };

  void measure();
  [[nodiscard]] Time next_use(const FakeSpan& span, Time from) const;
  void grow(FakeSite& site);
  void examine(FakeSpan& span);
  void judge(FakeSpan& span);
  void stay(FakeSpan& span, Stay reason);
  void move(FakeSpan& span, rule::Backing backing);
  void make_room();

  uint64_t limit_;
  Supply supply_;
  rule::Conditions conditions_;
  const Time began_ = 1000h;
  Time now_ = began_;
  Time next_search_{};
  std::deque<FakeSpan> spans_;
  std::multimap<Time, Event> queue_;
};

}  // namespace stanch::test
