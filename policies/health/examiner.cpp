#include "policies/health/examiner.h"

#include "base/aging_parameters.h"
#include "base/options.h"
#include "base/process_growth.h"
#include "policies/heap/heap.h"

#include <cmath>

namespace stanch::health {
namespace {

using Topic = Board::Topic;

/// The share of its time that a host which thrashes spends waiting for pages.
constexpr double kThrashingShare = 0.25;
/// Nobody waits longer than this for another process to restart.
constexpr Duration kLongestDrain = 2min;
/// After another process has ended, its memory must be freed and the limit read again.
constexpr Duration kSettlingTime = 1500ms;
/// A rate is posted in these units.
constexpr double kBytesPerSecond = 16;

uint64_t figure_for(double rate) { return static_cast<uint64_t>(rate / kBytesPerSecond); }

/// Posts a rate, and returns the sum of the others'.
double trade(Board& board, Topic topic, double rate) {
  board.post(topic, figure_for(rate));
  return static_cast<double>(board.read(topic).sum) * kBytesPerSecond;
}

/// For how long some task under the limit has waited for memory, where the kernel counts that.
std::optional<Duration> read_stall() {
  const Path cgroup = pressure::limiting_cgroup();
  std::optional<Duration> total;
  proc::for_each_line(cgroup.empty() ? "/proc/pressure/memory" : Path(cgroup.view(), "/memory.pressure").c_str(),
                      [&](std::string_view line) {
                        if (line.starts_with("some "))
                          total = 1us * leading_number((line.remove_prefix(line.rfind('=') + 1), line)).value_or(0);
                      });
  return total;
}

}  // namespace

std::optional<Duration> Examiner::measure_thrashing(const Outlook& outlook) {
  const Duration elapsed = now() - std::exchange(looked_at_, now());
  const Duration by_our_count = 2 * parameters::kColdFaultCost * outlook.disk_waits;
  const auto before = std::exchange(
      stalled_, outlook.file_overflows ? std::optional(read_stall().value_or(by_our_count)) : std::nullopt);
  // Another process under the limit may be the one that waits.
  const bool has_waited = std::exchange(disk_waits_, outlook.disk_waits) != outlook.disk_waits;
  const double share =
      before && stalled_ && has_waited ? std::clamp(1.0 * (*stalled_ - *before) / elapsed, 0.0, 1.0) : 0;
  stalled_share_ =
      std::lerp(stalled_share_, share, std::min(1.0 * elapsed / std::max<Duration>(options.stale, 2s), 1.0));
  if (stalled_share_ > kThrashingShare && !thrashes_since_) thrashes_since_ = now();
  if (stalled_share_ < kThrashingShare / 2) thrashes_since_.reset();
  return thrashes_since_ ? std::optional(now() - *thrashes_since_) : std::nullopt;
}

void Examiner::trade_rates(const Keeper& keeper, Facts& facts) {
  const double growth = facts.growth ? facts.growth->bytes_per_second : 0;
  const double to_ram = unavoidable_growth(facts);
  const double to_disk = facts.is_observing || to_ram > growth * 0.9 ? 0 : growth - to_ram;
  if ((facts.growth || facts.thrashed_for) && pressure::last_reading().is_shared()) {
    const Path cgroup = pressure::limiting_cgroup();
    limit_board_.open(cgroup.empty() ? "/" : cgroup.c_str());
  }
  if (to_disk != 0) disk_board_.open(options.spill_dir.c_str());
  facts.others_growth = trade(limit_board_, Topic::kGrowthRate, growth);
  facts.others_ram_growth = trade(limit_board_, Topic::kRamRate, to_ram);
  limit_board_.post(Topic::kHeldMebibytes, facts.is_observing ? 0 : facts.held_bytes / kMiB);
  facts.others_most_held = limit_board_.read(Topic::kHeldMebibytes).largest * kMiB;
  const double others_to_disk = trade(disk_board_, Topic::kDiskRate, to_disk);
  if (to_disk != 0) facts.seconds_of_disk = keeper.seconds_of_disk(to_disk, to_disk + others_to_disk);
}

Facts Examiner::examine(const Keeper& keeper, Verdict::Cause cause) {
  const process_growth::Forecasts forecasts = process_growth::forecasts();
  const Outlook outlook = keeper.outlook(forecasts.all.has_value());
  const MemoryLimit memory = pressure::last_reading();
  Facts facts;
  facts.growth = forecasts.all;
  facts.ram_growth = forecasts.anonymous;
  facts.ram_bytes = process_growth::anonymous_bytes();
  facts.is_observing = options.mode == Mode::kObserve;
  facts.held_bytes = facts.is_observing ? outlook.stranded_bytes : process_growth::bytes_out_of_ram();
  const bool waits_for_pause = cause == Verdict::Cause::kInUse && outlook.stranded_bytes > facts.ram_bytes / 4;
  facts.cause = waits_for_pause ? Verdict::Cause::kNoPause : cause;
  facts.can_overflow = outlook.can_overflow;
  facts.limit = memory.limit;
  facts.headroom = memory.headroom_without_cache;
  facts.disk_room = outlook.disk_room;
  facts.disk_trouble = outlook.has_disk ? Verdict::Cause::kDiskLimit : Verdict::Cause::kNoDisk;
  facts.thrashed_for = measure_thrashing(outlook);
  facts.period = options.stale;
  trade_rates(keeper, facts);
  return facts;
}

bool Examiner::wins_restart(const Facts& facts, const Verdict& verdict) {
  // A restart frees the process's disk too. The low bits settle a tie.
  const bool bids = verdict.needs_restart || (facts.growth && facts.growth->evidence != Forecast::Evidence::kBrief);
  const uint64_t mebibytes = (facts.ram_bytes + (facts.is_observing ? 0 : facts.held_bytes)) / kMiB;
  const uint64_t bid = bids ? (mebibytes + 1) << 10 | static_cast<uint64_t>(sys::process_id()) % 1024 : 0;
  limit_board_.post(Topic::kRestartBid, bid);
  limit_board_.post(Topic::kRestartNeed, verdict.needs_restart ? 1 : 0);
  if (!verdict.needs_restart) in_need_since_.reset();
  if (verdict.needs_restart && !in_need_since_) in_need_since_ = now();

  // Any local user can post, so another's word alone neither restarts this process nor holds it back for good.
  const bool is_needed =
      verdict.needs_restart || (bids && is_near_limit(facts) && limit_board_.read(Topic::kRestartNeed).sum != 0);
  const bool has_waited = in_need_since_ && now() - *in_need_since_ > kLongestDrain;
  if (is_needed && limit_board_.read(Topic::kRestarting).sum != 0) other_restarted_at_ = now();
  // A larger process that lets its turn pass must not take the others with it.
  const bool was_passed_on =
      in_need_since_ && now() - std::max(*in_need_since_, other_restarted_at_) > 2 * kSettlingTime;
  const bool is_next = now() - other_restarted_at_ > kSettlingTime &&
                       (was_passed_on || limit_board_.read(Topic::kRestartBid).largest <= bid);
  if (!is_needed || !(is_next || has_waited)) return false;
  // The mark comes before the look, so that two processes cannot both go.
  limit_board_.post(Topic::kRestarting, 1);
  const bool wins = has_waited || limit_board_.read(Topic::kRestarting).sum == 0;
  if (!wins) limit_board_.post(Topic::kRestarting, 0);
  if (wins) limit_board_.post(Topic::kRestartNeed, 0), restarts_since_ = now();
  return wins;
}

void Examiner::stand_aside_if_overdue() {
  if (now() - restarts_since_ < kLongestDrain) return;
  for (const Topic topic : {Topic::kRestarting, Topic::kRestartBid}) limit_board_.post(topic, 0);
}

}  // namespace stanch::health
