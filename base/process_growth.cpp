#include "base/process_growth.h"

#include <sys/resource.h>

#include "base/child_reset.h"
#include "base/counters.h"
#include "base/kernel/proc.h"
#include "base/lone_thread.h"
#include "base/mutex.h"
#include "base/options.h"
#include "base/pressure.h"

namespace stanch::process_growth {
namespace {

constexpr uint64_t kLeastRise = 256 * kKiB;

/// Host threads leave a reading to the keeper for this long.
constexpr Duration kHostsDelay = 200ms;

struct Record {
  Mutex mutex;
  Climb climb;
  Streak streak;
  Forecast all;
  Forecast anonymous;
  std::atomic<uint64_t> bytes{0};
  long faults = 0;
  long most_resident = 0;
  Duration rest{};
  Time rests_until{};
  std::atomic<Time> due{Time{}};
  std::atomic<unsigned> steps{0};
  std::atomic<bool> is_suspect{false};
};
constinit Record record;

Duration reading_gap() { return std::max<Duration>(pressure::promotion_period() / 8, 250ms); }

void read_anonymous_bytes() {
  uint64_t bytes = 0;
  proc::for_each_line("/proc/thread-self/status", [&](std::string_view line) {
    const std::string_view label = take_word(line);
    if (label == "RssAnon:" || label == "VmSwap:") bytes += leading_number(trim(line)).value_or(0) * kKiB;
  });
  if (bytes != 0) record.bytes = bytes;
}

/// Memory grows only through page faults, and asking about those needs no descriptor.
void read_from_host() {
  rusage usage{};
  if (!sys::call(SYS_getrusage, RUSAGE_SELF, &usage)) return;
  constexpr long kLeastFaults = kLeastRise / kPageSize;
  const bool has_new_peak = usage.ru_maxrss >= record.most_resident + long{kLeastRise / kKiB};
  // A reading delays the request that takes it, so a process that faults without growing is read ever less often.
  if (!has_new_peak && (usage.ru_minflt < record.faults + kLeastFaults || now() < record.rests_until)) return;
  record.rest =
      has_new_peak || record.steps >= 2 ? 0ns : std::min(4 * record.rest + options.stale / 4, 8 * options.stale);
  record.rests_until = now() + record.rest;
  record.faults = usage.ru_minflt;
  const auto rise = static_cast<uint64_t>(usage.ru_maxrss - std::exchange(record.most_resident, usage.ru_maxrss));
  // Without a file, only the peak is known. Growth below an earlier peak goes unseen, but that much has fitted before.
  if (!run_if_alone(read_anonymous_bytes)) record.bytes += rise * kKiB;
}

void read_from_keeper() {
  rusage usage{};
  if (sys::call(SYS_getrusage, RUSAGE_SELF, &usage)) record.most_resident = usage.ru_maxrss;
  read_anonymous_bytes();
}

bool is_worrying(const std::optional<Forecast::Growth>& growth) {
  if (!growth) return false;
  const double seconds = growth->evidence == Forecast::Evidence::kBrief ? 60 : 3600;
  const MemoryLimit memory = pressure::last_reading();
  return growth->evidence == Forecast::Evidence::kLong ||
         (memory.limit != 0 && growth->bytes_per_second * seconds > static_cast<double>(memory.headroom_without_cache));
}

template <class Read>
void take_reading(Duration delay, Read read) {
  const Time time = now();
  if (time < record.due.load(std::memory_order_relaxed) + delay || !record.mutex.try_lock()) return;
  // A host's first call only starts the clock, which spares a short program.
  if (record.due.exchange(time + reading_gap()) != Time{} || delay == 0ns) read();
  if (record.bytes != 0) {
    record.climb.note(record.bytes, time, options.stale);
    record.streak.note(record.bytes, time, options.stale);
    record.steps = record.climb.steps();
    record.anonymous.note(record.bytes, time, options.stale);
    record.all.note(record.bytes + bytes_in_files(), time, options.stale);
    record.is_suspect = record.streak.is_suspect() || is_worrying(record.all.growth());
  }
  record.mutex.unlock();
}

void reset_growth_in_child() {
  if (record.due.load() != Time{}) new (&record) Record;
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetGrowth{reset_growth_in_child};

}  // namespace

void Climb::note(uint64_t bytes, Time now, Duration period) {
  if (high_ == 0 || bytes < high_ / 4 * 3) high_ = bytes;
  if (bytes >= high_ + kLeastRise) {
    high_ = bytes;
    last_step_ = now;
    ++steps_;
  } else if (now - last_step_ > std::max<Duration>(period, 1s)) {
    steps_ = 0;
  }
}

void Streak::note(uint64_t bytes, Time now, Duration period) {
  // A collector's heap rises and falls, so each window is judged by its peak.
  peak_ = std::max(peak_, bytes);
  if (window_began_ != Time{} && now - window_began_ < std::max<Duration>(4 * period, 1100ms)) return;
  const uint64_t gain = peak_ - peak_one_window_ago_;
  const uint64_t late_gain = gain + std::exchange(last_gain_, gain);
  ++windows_;
  if (window_began_ == Time{} || late_gain < kLeastRise) {
    start_ = peak_ = bytes;
    windows_ = 0;
    last_gain_ = 0;
  }
  peak_one_window_ago_ = peak_;
  window_began_ = now;
}

bool Streak::is_suspect() const { return windows_ >= 2 && peak_ - start_ >= 8 * kMiB; }

unsigned steps() { return record.steps.load(std::memory_order_relaxed); }
bool is_suspect() { return record.is_suspect.load(std::memory_order_relaxed); }

uint64_t anonymous_bytes() { return record.bytes; }

uint64_t bytes_in_files() {
  return std::max(counter(Counter::kSharedBytes).load(), counter(Counter::kSpilledBytes).load()) +
         counter(Counter::kFrameBytes);
}

uint64_t bytes_out_of_ram() {
  const uint64_t merged = counter(Counter::kMergedBytes);
  return counter(Counter::kSpilledBytes) + merged - std::min(merged, counter(Counter::kFrameBytes).load()) +
         counter(Counter::kReusedBytes) + counter(Counter::kReclaimedBytes);
}

Forecasts forecasts() {
  const Lock lock(record.mutex);
  return {record.all.growth(), record.anonymous.growth()};
}

void refresh() { take_reading(0ns, read_from_keeper); }

void refresh_from_host() { take_reading(kHostsDelay, read_from_host); }

}  // namespace stanch::process_growth
