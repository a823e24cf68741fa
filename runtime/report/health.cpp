#include "runtime/report/health.h"

#include "base/child_reset.h"
#include "base/immortal.h"
#include "base/log.h"
#include "base/options.h"
#include "policies/health/examiner.h"
#include "runtime/report/growth_account.h"

namespace stanch::report {
namespace {

using State = Verdict::State;

struct Record {
  Verdict verdict;
  Time due{};
  bool has_had_a_leak = false;
  bool has_restarted = false;
  // What the log was last told.
  Verdict told;
  Time told_at{};
  Time well_at{};  ///< When the verdict was last no bad news.
};
constinit Record record;
constinit Immortal<health::Examiner> examiner;

/// Bad news is told when it is new, and again each time that three quarters of the time left have gone.
bool is_news(const Verdict& verdict) {
  const Verdict& told = record.told;
  if (verdict.state < State::kNotHolding || record.well_at == Time{}) record.well_at = now();
  // A long warm-up looks like a leak, so one that is in no danger gets some more time to end.
  constexpr uint64_t kHour = 3600;
  const bool can_wait = verdict.state == State::kNotHolding && verdict.seconds_to_limit.value_or(kHour) >= kHour &&
                        !verdict.needs_restart;
  if (verdict.state < State::kNotHolding || (can_wait && now() - record.well_at < 12 * options.stale)) return false;
  // A growing table that will overflow to the disk is in no danger.
  if (verdict.cause == Verdict::Cause::kInUse && verdict.state == State::kNotHolding && !verdict.needs_restart)
    return false;
  if (verdict.needs_restart && !told.needs_restart) return true;
  if (verdict.state != told.state || verdict.cause != told.cause)
    return record.told_at == Time{} || now() - record.told_at > 2 * options.stale;

  return verdict.seconds_to_limit && !verdict.needs_restart &&
         *verdict.seconds_to_limit < std::min(told.seconds_to_limit.value_or(UINT64_MAX) / 4, 24 * kHour);
}

void reset_health_in_child() {
  if (record.due != Time{}) record = {};
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetHealth{reset_health_in_child};

}  // namespace

void begin_health() { examiner.construct(); }
void end_health() { examiner->~Examiner(); }

bool follow_health(const Keeper& keeper) {
  const Time began = now();
  if (began < record.due) return false;
  const health::Facts facts = examiner->examine(keeper, cause_of_growth());
  const Verdict& verdict = record.verdict = health::judge(facts);
  record.has_had_a_leak |= verdict.state != State::kFine;
  // What the others post is read lock by lock, which takes long in a large pool.
  const Duration gap =
      facts.growth && facts.headroom < facts.limit / 4 ? 250ms : std::clamp<Duration>(options.stale / 8, 250ms, 5s);
  record.due = began + std::max(gap, 200 * (now() - began));
  if (is_news(verdict)) {
    log::write(verdict.text().view());
    record.told = verdict;
    record.told_at = began;
  }
  if (options.restart_signal == 0) return false;
  if (record.has_restarted) return examiner->stand_aside_if_overdue(), false;
  return record.has_restarted = examiner->wins_restart(facts, verdict);
}

void restart() {
  log::write(Line("sending this process signal ", options.restart_signal, ", as RUNTIME_RESTART asks",
                  record.verdict.needs_restart
                      ? ""
                      : ", since it is the largest of those that are about to reach their shared limit")
                 .view());
  // Where only a thread of the host's can write the log, it gets a moment to do so.
  for (const Time until = now() + 200ms; log::is_waiting() && now() < until;) sleep_for(5ms);
  sys::call(SYS_kill, sys::process_id(), options.restart_signal);
}

bool has_had_a_leak() { return record.has_had_a_leak; }

void write_verdict(JsonWriter& json) {
  const Verdict verdict = record.verdict;
  json.key("verdict").object([&] {
    json.key("state").value(verdict.state_name());
    json.key("cause").value(verdict.cause_name());
    json.key("needs_restart").value(verdict.needs_restart);
    json.key("growth_bytes_per_hour").value(verdict.growth_per_hour);
    json.key("held_bytes").value(verdict.held_bytes);
    json.key("disk_room_bytes").value(verdict.disk_room);
    if (verdict.seconds_of_disk) json.key("seconds_until_disk_limit").value(*verdict.seconds_of_disk);
    if (verdict.seconds_to_limit) json.key("seconds_until_memory_limit").value(*verdict.seconds_to_limit);
  });
}

}  // namespace stanch::report
