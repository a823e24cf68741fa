#include "policies/aging/rule.h"

#include <algorithm>
#include <cmath>

#include "base/aging_parameters.h"

namespace stanch::rule {
namespace {

using namespace parameters;

Duration scaled(Duration duration, double factor) { return std::chrono::duration_cast<Duration>(duration * factor); }
uint64_t part_of(uint64_t bytes, double share) { return static_cast<uint64_t>(static_cast<double>(bytes) * share); }

/// The share of the host's time that the site may cost at this price.
double share_of(size_t site_pages, const Conditions& conditions) {
  return conditions.price() * static_cast<double>(std::min(site_pages, conditions.heap_pages));
}

Duration owed_by(const SiteRecord& site, size_t site_pages, const Conditions& conditions, Time now) {
  return std::max(site.owed - scaled(now - site.owed_at, share_of(site_pages, conditions)), 0ns);
}

bool costs_less_than_price(const Facts& span, const SiteRecord& site, const Conditions& conditions, Time now) {
  return owed_by(site, span.site_pages, conditions, now) + site.at_risk <=
         scaled(kCostWindow, share_of(span.site_pages, conditions));
}

bool is_proved_cold(const SiteRecord& site) { return site.cold_by_age != 0ns; }

/// For how many periods a site that is not growing is left alone.
int64_t patience(const Conditions& conditions) { return std::max<int64_t>(conditions.period / kEagerPeriod, 1); }

Time patience_ends(const Facts& span, const Conditions& conditions) {
  return span.born + conditions.period * patience(conditions);
}

/// One site may grow as another shrinks, so its growth counts only if that of the heap does.
bool was_growing(const Facts& span, const Conditions& conditions, Time time) {
  return conditions.heap_grows() && span.site_grew_at >= time;
}

/// Whether anonymous memory may leave RAM although it fits. That takes a site that was still growing at `time`, since
/// a healthy program's start-up grows too, or else a long wait.
bool is_suspect(const Facts& span, const SiteRecord& site, const Conditions& conditions, Time time, Time now) {
  return is_proved_cold(site) || was_growing(span, conditions, time) || now >= patience_ends(span, conditions);
}

/// A span is worth a watch if its site was still growing at this time. Parking can cost the host faults, so it waits
/// longer.
Time outgrown_at(const Facts& span, const Conditions& conditions) {
  return span.born + conditions.period / (conditions.parks ? 2 : 8);
}

bool is_in_use(const Facts& span, const Observation& seen, const Conditions& conditions) {
  // A short watch sees few of the touches, so it must find fewer. With no headroom left, anything goes.
  const bool is_evicted = seen.length < conditions.period && span.backing != Backing::kShared;
  const double tolerated = is_evicted ? std::lerp(0.125, 1.0, conditions.urgency() * conditions.urgency()) : 0.5;
  return seen.touched > part_of(seen.pages, tolerated);
}

bool has_room_to_copy(const Facts& span, const Conditions& conditions, double reserve_kept) {
  // Other processes cannot see our promises, and make their own against the same headroom.
  const uint64_t bytes = span.pages * kPageSize;
  const uint64_t left_for_others =
      std::min(conditions.wanted_by_others, conditions.rivals * (conditions.promised + bytes));
  return conditions.would_fit(bytes) ||
         conditions.headroom >= part_of(conditions.reserve.whole, reserve_kept) + bytes + left_for_others;
}

}  // namespace

bool Conditions::would_fit(uint64_t bytes) const {
  return headroom >=
         part_of(reserve.least, file_grows ? 1 : kCopiesDownTo) + std::max(file_bytes, bytes) + wanted_by_others;
}

uint64_t Conditions::excess() const {
  const uint64_t wanted = can_evict ? part_of(reserve.whole, kEvictsBelow) : 0;
  return wanted - std::min(wanted, headroom + promised);
}

bool Conditions::is_exposed() const {
  return private_file_bytes != 0 && private_file_bytes + part_of(reserve.least, kCopiesDownTo) > headroom;
}

uint64_t Conditions::own_excess() const { return excess() != 0 ? part_of(excess(), share) + 1 : 0; }

double Conditions::urgency() const {
  return excess() == 0 ? 0 : static_cast<double>(excess()) / static_cast<double>(excess() + headroom + promised);
}

bool Conditions::is_desperate() const { return urgency() > kDesperateFrom; }

bool Conditions::is_outrun() const { return can_evict && headroom + promised < part_of(reserve.least, kOutrunBelow); }

bool Conditions::heap_grows() const { return growing_pages >= heap_pages / kHeapPerGrowth; }

double Conditions::price() const {
  // A program that fits and does not grow gains next to nothing, and each watch would delay one of its requests.
  const double discount = heap_grows() || overflows() ? 1 : static_cast<double>(patience(*this) * patience(*this));
  return std::lerp((host_is_idle ? kIdleShare : kEasyShare) / discount, kDesperateShare, urgency()) /
         static_cast<double>(std::max<size_t>(heap_pages, 1));
}

Decision decide(const Facts& span, const SiteRecord& site, const Conditions& conditions, Time now) {
  if (span.obstacle) return {Action::kStay, *span.obstacle};
  // Overflow must be written before the kernel holds the host to the disk's pace, whatever that costs.
  if (span.backing != Backing::kAnonymous && !span.is_spilled && conditions.overflows()) return {Action::kWatch};
  // A watch is the only way to find the spans whose stores keep the disk busy.
  if (span.backing == Backing::kShared && conditions.rewrites_file && has_room_to_copy(span, conditions, kCopiesDownTo))
    return {Action::kWatch};

  // Some of the watches will fail, so there are more of them than the excess needs.
  const bool is_needed = conditions.leaving_bytes < conditions.own_excess() * 3 / 2;
  // What fits stays put. Evicting by age would take each page of a swept heap just before its turn.
  if (span.backing == Backing::kAnonymous && !is_needed &&
      (conditions.excess() != 0 || !is_suspect(span, site, conditions, outgrown_at(span, conditions), now)))
    return {Action::kStay,
            was_growing(span, conditions, now - conditions.period / 2) ? Stay::kYoung : Stay::kNotGrowing};
  const bool is_vital = span.backing != Backing::kShared && is_needed && conditions.is_desperate();
  // What a site costs while its objects are being freed says nothing about the few that are left.
  const bool is_free = is_vital || span.has_thinned;
  return is_free || costs_less_than_price(span, site, conditions, now) ? Decision{Action::kWatch}
                                                                       : Decision{Action::kStay, Stay::kCostly};
}

Decision decide(const Facts& span, const SiteRecord& site, const Observation& seen, const Conditions& conditions,
                Time now) {
  const bool in_use = is_in_use(span, seen, conditions);
  if (span.backing == Backing::kShared && conditions.rewrites_file && seen.touched != 0) {
    // While the copies fit, one touch is enough, because a host that the kernel throttles touches few pages.
    // The reserve is for spans that are always in use, and not for those that a collector happens to be passing.
    const bool has_been_in_use = in_use && span.busy_watches >= 2;
    if (has_room_to_copy(span, conditions, has_been_in_use ? kCopiesDownTo : 1)) return {Action::kMakePrivate};
  }
  // Left to the host's faults, the copies would push the pages that are not yet copied out of the cache.
  if (span.backing == Backing::kPrivateFile && conditions.lacks_cache && seen.written > span.pages / 32 &&
      (span.is_promised || has_room_to_copy(span, conditions, 1)))
    return {Action::kCopyIn};
  if (in_use || span.stage != Age::Stage::kWatched) return {Action::kStay, Stay::kInUse};
  if (span.backing == Backing::kAnonymous && conditions.excess() == 0 &&
      !is_suspect(span, site, conditions, now - seen.length / 2, now))
    return {Action::kStay, Stay::kNotGrowing};
  return {Action::kLeave};
}

Duration watch_length(Backing backing, const Conditions& conditions) {
  const bool is_hurried = conditions.excess() != 0 || (conditions.overflows() && backing != Backing::kAnonymous);
  return is_hurried ? std::min(conditions.period, kHurriedWatch) : conditions.period;
}

bool minds_reads(const Facts& span, const SiteRecord& site, const Conditions& conditions) {
  return !is_proved_cold(site) && !was_growing(span, conditions, outgrown_at(span, conditions)) &&
         !conditions.overflows();
}

Duration wait_for(Stay reason, const Facts& span, const Conditions& conditions, Time now) {
  const Duration watch = watch_length(span.backing, conditions);
  if (reason == Stay::kInterrupted) return watch / 8;
  if (reason == Stay::kNotGrowing)
    return std::clamp(std::min(now - span.born, patience_ends(span, conditions) - now), conditions.period / 4,
                      4 * conditions.period);
  if (reason == Stay::kYoung || reason == Stay::kSuspected) return conditions.period / 4;
  // The longer a span has stayed, the longer it is likely to, so a span that is always in use is probed ever less.
  const Duration stayed = span.stays_since != Time{} ? now - span.stays_since : 0ns;
  return std::clamp(reason == Stay::kInUse || reason == Stay::kObserved ? stayed : stayed / 2, watch / 2,
                    kLongestWait * conditions.period);
}

void learn(SiteRecord& site, const Facts& span, const Observation& seen, const Conditions& conditions, Time now) {
  charge(site, span.site_pages, seen.cost, conditions, now);
  const bool in_use = is_in_use(span, seen, conditions);
  site.heat = std::lerp(site.heat, in_use ? 1.0 : 0.0, 0.25);

  const Duration age = now - span.born;
  // Many objects are written while they are young, so only a span that is older than the proof can refute it.
  if (seen.written > seen.pages / 2 && age > 2 * site.cold_by_age) site.cold_by_age = {};
  // Pages that were never touched prove nothing, and a short watch proves nothing either.
  const bool is_proof = !in_use && seen.length >= conditions.period && seen.pages > span.pages / 2;
  if (is_proof && was_growing(span, conditions, now - seen.length / 2) && !is_proved_cold(site)) site.cold_by_age = age;
}

void charge(SiteRecord& site, size_t site_pages, Duration lost, const Conditions& conditions, Time now) {
  const Duration most = scaled(kCostWindow + kLongestWait * conditions.period, share_of(site_pages, conditions));
  site.owed = std::clamp(owed_by(site, site_pages, conditions, now) + lost, 0ns, most);
  site.owed_at = now;
}

}  // namespace stanch::rule
