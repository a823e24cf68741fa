#include "base/pressure.h"

#include "base/aging_parameters.h"
#include "base/child_reset.h"
#include "base/lone_thread.h"
#include "base/mutex.h"
#include "base/options.h"

#include <sys/resource.h>

namespace stanch::pressure {
namespace {

/// A process that has grown by less than this is spared a reading, unless it is near its limit.
constexpr int64_t kUsualStep = 2 * kMiB;
constexpr int64_t kSmallestStep = 128 * kKiB;
/// Other processes use up headroom too, so a reading does not hold for longer than this.
constexpr Duration kReadingLifetime = 10s;
constexpr Duration kTightReadingLifetime = 200ms;

constinit Mutex reader_mutex;
constinit MemoryLimitReader reader GUARDED_BY(reader_mutex);

constinit std::atomic<uint64_t> limit{0};
constinit std::atomic<uint64_t> headroom{0};
constinit std::atomic<uint64_t> headroom_without_cache{0};
constinit std::atomic<bool> limit_is_cgroup{false};
constinit std::atomic<bool> limit_is_stated{false};
constinit std::atomic<Time> read_at{Time{}};
constinit std::atomic<int64_t> heap_bytes_when_read{0};
constinit std::atomic<int64_t> latest_heap_bytes{0};
constinit std::atomic<bool> is_estimate{false};
constinit std::atomic<uint64_t> default_reserve{0};
constinit std::atomic<uint64_t> keepers_reserve{0};
constinit std::atomic<uint64_t> keepers_diverts_below{0};
constinit std::atomic<uint64_t> untouched_bytes{0};

constinit std::atomic<Duration> current_period{0ns};
constinit std::atomic<Duration> current_promotion_period{0ns};
constinit std::atomic<bool> tight{false};
constinit std::atomic<bool> short_of_memory{false};

constinit std::atomic<uint64_t> most_resident_when_read{0};

uint64_t most_resident_bytes() {
  rusage usage{};
  sys::call(SYS_getrusage, RUSAGE_SELF, &usage);
  return static_cast<uint64_t>(usage.ru_maxrss) * kKiB;
}

void publish(const MemoryLimit& memory) {
  if (memory.limit == 0) return;
  const Response response = Response::to(memory, options.stale);
  limit = memory.limit;
  headroom = memory.headroom;
  headroom_without_cache = memory.headroom_without_cache;
  limit_is_cgroup = memory.is_cgroup;
  limit_is_stated = memory.is_stated;
  default_reserve = Reserve::of(memory.limit, 0, true).whole;
  current_period = response.period;
  current_promotion_period = response.promotion_period;
  tight = response.is_tight;
  short_of_memory = response.is_short;
}

/// For a thread that may open no file: takes what the process has grown by from the headroom of the last reading.
/// The peak of its resident memory is exact, but blind below an earlier peak, so a keeper is given `heap_growth`.
void extrapolate(std::optional<uint64_t> heap_growth) {
  if (!reader_mutex.try_lock()) return;
  const uint64_t most = std::max(most_resident_bytes(), most_resident_when_read.load());
  const uint64_t growth = heap_growth.value_or(most - most_resident_when_read.exchange(most));
  MemoryLimit memory = last_reading();
  for (uint64_t* room : {&memory.headroom, &memory.headroom_without_cache}) *room -= std::min(*room, growth);
  publish(memory);
  is_estimate = true;
  reader_mutex.unlock();
}

Duration or_the_option(const std::atomic<Duration>& period) {
  const Duration value = period.load(std::memory_order_relaxed);
  return value != 0ns ? value : options.stale;
}

}  // namespace

Response Response::to(const MemoryLimit& memory, Duration stale) {
  if (memory.limit == 0) return {stale, stale};
  const uint64_t comfortable = std::min<uint64_t>(memory.limit / 2, std::max<uint64_t>(memory.limit / 8, kGiB)) + 1;
  const double ease = std::min(static_cast<double>(memory.headroom) / static_cast<double>(comfortable), 1.0);
  const Duration shortest = std::min<Duration>(stale, 250ms);
  const Duration period = std::max(std::chrono::duration_cast<Duration>(stale * (ease * ease * ease * ease)), shortest);

  // What a site allocates before its promotion stays in RAM, and a leak can have dozens of sites. Each may flood by
  // about a mebibyte for each second of this period.
  const Duration affordable = 1ms * static_cast<int64_t>(memory.headroom / (128 * kKiB));
  return {period, std::clamp(affordable, shortest, period), memory.headroom < comfortable,
          memory.headroom_without_cache < comfortable / 2};
}

Reserve Reserve::of(uint64_t limit, uint64_t overflow, bool can_evict, uint64_t others_growth) {
  using namespace parameters;
  if (limit == 0) return {};
  const uint64_t least =
      std::clamp(std::min(can_evict ? limit / kLimitPerReserve + others_growth : limit, limit / kLimitPerFixedReserve),
                 kSmallestReserve, kLargestReserve);
  return {least, least + std::min({can_evict ? 2 * overflow : 0, limit / kLimitPerWorkingRoom, kLargestReserve})};
}

uint64_t reserve() {
  const uint64_t keepers = keepers_reserve.load(std::memory_order_relaxed);
  return keepers != 0 ? keepers : default_reserve.load(std::memory_order_relaxed);
}

bool overflows(size_t more) {
  return reserve() != 0 && headroom_without_cache.load(std::memory_order_relaxed) < reserve() + more;
}

bool endangers(size_t size) {
  const uint64_t left = headroom_without_cache.load(std::memory_order_relaxed);
  return size >= kSmallestStep && left < size + default_reserve / 2 && size + left <= limit;
}

bool leaves_objects_untouched() {
  // Up to the limit, they may be buffers that the host takes first and fills afterwards.
  return limit != 0 && untouched_bytes > limit;
}

void set_untouched(uint64_t bytes) { untouched_bytes = bytes; }

bool diverts() {
  return headroom_without_cache.load(std::memory_order_relaxed) < keepers_diverts_below.load(std::memory_order_relaxed);
}

void set_thresholds(uint64_t reserve, uint64_t diverts_below) {
  keepers_reserve = reserve;
  keepers_diverts_below = diverts_below;
}

bool wants_reading() { return is_estimate.load(std::memory_order_relaxed) && is_tight(); }

Duration period() { return or_the_option(current_period); }
Duration promotion_period() {
  // Reclaiming need not wait for pages to go stale, and cannot reach what a site allocates before its promotion.
  return std::min<Duration>(or_the_option(current_promotion_period), options.reclaim ? 1s : Duration::max());
}
bool is_tight() { return tight.load(std::memory_order_relaxed); }
bool is_short() { return short_of_memory.load(std::memory_order_relaxed); }
MemoryLimit last_reading() { return {limit, headroom, headroom_without_cache, limit_is_cgroup, limit_is_stated}; }

Path limiting_cgroup() {
  const Lock lock(reader_mutex);
  return Path(reader.limiting_cgroup());
}

void refresh() {
  if (!reader_mutex.try_lock()) return;
  const int64_t heap_bytes = latest_heap_bytes;
  publish(reader.read(options.memory_limit));
  heap_bytes_when_read = heap_bytes;
  most_resident_when_read = most_resident_bytes();
  read_at = now();
  is_estimate = false;
  reader_mutex.unlock();
}

void read_before_first_thread() {
  if (now() - read_at.load() >= kReadingLifetime) run_if_alone(refresh);
}

void note_heap_size(int64_t anonymous_bytes, bool has_keeper) {
  int64_t before = heap_bytes_when_read.load(std::memory_order_relaxed);
  latest_heap_bytes.store(anonymous_bytes, std::memory_order_relaxed);
  const int64_t growth = anonymous_bytes - before;
  const int64_t step = limit != 0 ? std::max(static_cast<int64_t>(headroom_without_cache / 12), kSmallestStep) : 0;
  if (std::abs(growth) < (is_tight() ? kSmallestStep : kUsualStep)) return;
  // A heap that rises and falls by a step would be read at each turn, so a fall counts only after a while.
  // A keeper reads the limit by itself from time to time, and does it outside the host's requests.
  const bool is_old =
      (!has_keeper || growth < 0) && now() - read_at.load() >= (is_tight() ? kTightReadingLifetime : kReadingLifetime);
  const bool is_due = growth >= step || is_old;
  if (!is_due || !heap_bytes_when_read.compare_exchange_strong(before, anonymous_bytes) || growth < 0) return;
  if (!run_if_alone(refresh)) extrapolate(has_keeper ? std::optional<uint64_t>(growth) : std::nullopt);
}

namespace {

void reset_pressure_in_child() {
  new (&reader_mutex) Mutex;
  set_thresholds(0, 0);
  set_untouched(0);
}
STANCH_RESET_IN_CHILD constexpr ChildReset kResetPressure{reset_pressure_in_child};

}  // namespace

}  // namespace stanch::pressure
