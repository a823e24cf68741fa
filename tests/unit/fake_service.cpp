#include "tests/unit/fake_service.h"

#include <doctest/doctest.h>

#include "base/aging_parameters.h"

namespace stanch::test {
namespace {

using Stage = Age::Stage;
using rule::Action;
using rule::Backing;

constexpr Duration kCostOfBusyWatch = 500us;
constexpr Duration kCostOfReturn = FakeService::kSpanPages * parameters::kReadAheadCost;

}  // namespace

FakeService::FakeService(uint64_t limit, Duration period, Supply supply, bool can_evict)
    : limit_(limit), supply_(supply) {
  conditions_.period = period;
  conditions_.parks = supply == Supply::kOverflow;
  conditions_.can_evict = can_evict;
}

void FakeService::add(const FakeSite& site) { queue_.insert({now_, {.grows = &sites.emplace_back(site)}}); }

void FakeService::measure() {
  most_anonymous_bytes = std::max(most_anonymous_bytes, anonymous_bytes);
  conditions_.heap_pages = spans_.size() * kSpanPages;
  conditions_.headroom = limit_ - std::min(limit_, anonymous_bytes);
  conditions_.file_bytes = file_bytes;
  conditions_.reserve =
      pressure::Reserve::of(limit_, file_bytes - std::min(file_bytes, conditions_.headroom), conditions_.can_evict);
}

Time FakeService::next_use(const FakeSpan& span, Time from) const {
  const FakeSite& site = *span.site;
  if (from - span.facts.born < site.written_for || from - began_ >= site.busy_from) return from;
  const Time sweep = site.swept_every != 0ns ? (from / site.swept_every + 1) * site.swept_every : Time::max();
  return site.busy_from != Duration::max() ? std::min(sweep, began_ + site.busy_from) : sweep;
}

void FakeService::move(FakeSpan& span, Backing backing) {
  (span.facts.backing == Backing::kAnonymous ? anonymous_bytes : file_bytes) -= kSpanBytes;
  (backing == Backing::kAnonymous ? anonymous_bytes : file_bytes) += kSpanBytes;
  span.facts.backing = backing;
  span.facts.is_spilled = false;
}

void FakeService::grow(FakeSite& site) {
  FakeSpan& span = spans_.emplace_back(FakeSpan{&site, {.pages = kSpanPages, .born = now_, .obstacle = {}}});
  const bool overflows = conditions_.headroom < conditions_.reserve.whole + kSpanBytes;
  anonymous_bytes += kSpanBytes;
  if (birth_for(supply_, overflows, site.record.cold_by_age != 0ns) != Birth::kAnonymous) move(span, Backing::kShared);
  site.grew_at = now_;
  queue_.insert({overflows ? now_ : now_ + conditions_.period / 8, {.is_due = &span}});
  if (++site.spans < site.most_spans) queue_.insert({now_ + site.span_every, {.grows = &site}});
}

void FakeService::stay(FakeSpan& span, Stay reason) {
  const Duration wait = rule::wait_for(reason, span.facts, conditions_, now_);
  if (wait <= 0ns || wait > parameters::kLongestWait * conditions_.period)
    FAIL("a span waits for ", wait.count(), " ns");
  if (rule::is_setback(reason) && span.facts.stays_since == Time{}) span.facts.stays_since = now_;
  span.facts.stage = Stage::kWaiting;
  queue_.insert({now_ + wait, {.is_due = &span}});
}

void FakeService::examine(FakeSpan& span) {
  const bool is_anonymous = span.facts.backing == Backing::kAnonymous;
  span.facts.obstacle = is_anonymous && !conditions_.can_evict && span.facts.stays_since != Time{}
                            ? std::optional(Stay::kNoPause)
                            : std::nullopt;
  SiteRecord& record = span.site->record;
  const rule::Decision decision = rule::decide(span.facts, record, conditions_, now_);
  if (decision.action == Action::kStay) return stay(span, decision.reason);
  if (decision.action != Action::kWatch) FAIL("a span was moved without a watch");
  span.facts.stage = Stage::kWatched;
  span.watched_since = now_;
  record.at_risk += span.at_risk = std::chrono::duration_cast<Duration>(kCostOfBusyWatch * record.heat);
  if (is_anonymous) conditions_.leaving_bytes += kSpanBytes;
  queue_.insert({now_ + rule::watch_length(span.facts.backing, conditions_), {.is_due = &span}});
}

void FakeService::judge(FakeSpan& span) {
  SiteRecord& record = span.site->record;
  const bool is_anonymous = span.facts.backing == Backing::kAnonymous;
  record.at_risk -= span.at_risk;
  if (is_anonymous) conditions_.leaving_bytes -= kSpanBytes;
  const size_t used = next_use(span, span.watched_since) <= now_ ? kSpanPages : 0;
  const rule::Observation seen{kSpanPages, used, is_anonymous ? used : 0, now_ - span.watched_since,
                               used != 0 ? kCostOfBusyWatch : 0ns};
  lost += seen.cost;
  conditions_.rewrites_file = used != 0;

  const bool was_proved = record.cold_by_age != 0ns;
  rule::learn(record, span.facts, seen, conditions_, now_);
  if (!was_proved && record.cold_by_age != 0ns && (seen.length < conditions_.period || used != 0))
    FAIL("a site was proved cold without a whole quiet period");
  const rule::Decision decision = rule::decide(span.facts, record, seen, conditions_, now_);
  conditions_.rewrites_file = false;
  span.facts.busy_watches = decision.action == Action::kLeave ? 0 : span.facts.busy_watches + 1;
  if (decision.action == Action::kMakePrivate) move(span, Backing::kAnonymous);
  if (decision.action != Action::kLeave) return stay(span, decision.reason);
  if (is_anonymous && !conditions_.can_evict) return stay(span, Stay::kNoPause);

  if (used != 0 && conditions_.headroom != 0) FAIL("a span that is in use left RAM");
  move(span, Backing::kShared);
  written_bytes += kSpanBytes;
  span.facts.stage = Stage::kSettled;
  span.facts.is_spilled = true;
  span.facts.stays_since = {};
  if (const Time back = next_use(span, now_); back != Time::max()) queue_.insert({back, {.is_due = &span}});
}

/// Makes every waiting span due, as the keeper does when anonymous memory must leave.
void FakeService::make_room() {
  if (conditions_.leaving_bytes >= conditions_.excess() || now_ < next_search_) return;
  next_search_ = now_ + conditions_.period;
  for (auto next = queue_.upper_bound(now_); next != queue_.end();) {
    const auto entry = next++;
    if (entry->second.is_due == nullptr || entry->second.is_due->facts.stage != Stage::kWaiting) continue;
    queue_.insert({now_, entry->second});
    queue_.erase(entry);
  }
}

void FakeService::run_for(Duration length) {
  const Time end = now_ + length;
  for (; !queue_.empty() && queue_.begin()->first < end; ++events) {
    const auto [time, event] = *queue_.begin();
    queue_.erase(queue_.begin());
    now_ = time;
    measure();
    if (anonymous_bytes + conditions_.reserve.least / 4 > limit_) FAIL("anonymous memory has reached the limit");
    make_room();
    if (event.grows != nullptr) {
      grow(*event.grows);
      continue;
    }
    FakeSpan& span = *event.is_due;
    span.facts.site_pages = span.site->spans * kSpanPages;
    span.facts.site_grew_at = span.site->grew_at;
    if (span.facts.stage == Stage::kWaiting) {
      examine(span);
    } else if (span.facts.stage == Stage::kWatched) {
      judge(span);
    } else {
      lost += kCostOfReturn;
      rule::charge(span.site->record, span.facts.site_pages, kCostOfReturn, conditions_, now_);
      stay(span, Stay::kInUse);
    }
  }
  now_ = end;
}

}  // namespace stanch::test
