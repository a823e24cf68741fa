#include "base/pressure.h"

#include "base/child_reset.h"
#include "base/lone_thread.h"
#include "base/mutex.h"
#include "base/options.h"

#include <sys/resource.h>

namespace stanch::pressure {
namespace {

constexpr uint64_t kSmallestStep = 2 * kMiB;
/// Other processes use up headroom too, so after this long the smallest step is enough for a new reading.
constexpr Duration kReadingLifetime = 10s;

constinit Mutex reader_mutex;
constinit MemoryLimitReader reader GUARDED_BY(reader_mutex);

constinit std::atomic<uint64_t> limit{0};
constinit std::atomic<uint64_t> headroom{0};
constinit std::atomic<uint64_t> headroom_without_cache{0};
constinit std::atomic<bool> limit_is_cgroup{false};
constinit std::atomic<Time> read_at{Time{}};
constinit std::atomic<uint64_t> heap_bytes_when_read{0};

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
  current_period = response.period;
  current_promotion_period = response.promotion_period;
  tight = response.is_tight;
  short_of_memory = response.is_short;
}

/// For a thread that may open no file: takes what the process has grown by from the headroom of the last reading.
void extrapolate() {
  if (!reader_mutex.try_lock()) return;
  const uint64_t most = std::max(most_resident_bytes(), most_resident_when_read.load());
  const uint64_t growth = most - most_resident_when_read.exchange(most);
  MemoryLimit memory = last_reading();
  for (uint64_t* room : {&memory.headroom, &memory.headroom_without_cache}) *room -= std::min(*room, growth);
  publish(memory);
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

Duration period() { return or_the_option(current_period); }
Duration promotion_period() {
  // Reclaiming need not wait for pages to go stale, and cannot reach what a site allocates before its promotion.
  return std::min<Duration>(or_the_option(current_promotion_period), options.reclaim ? 1s : Duration::max());
}
bool is_tight() { return tight.load(std::memory_order_relaxed); }
bool is_short() { return short_of_memory.load(std::memory_order_relaxed); }
MemoryLimit last_reading() { return {limit, headroom, headroom_without_cache, limit_is_cgroup}; }

void refresh() {
  if (!reader_mutex.try_lock()) return;
  publish(reader.read());
  most_resident_when_read = most_resident_bytes();
  read_at = now();
  reader_mutex.unlock();
}

void read_before_first_thread() {
  if (now() - read_at.load() >= kReadingLifetime) run_if_alone(refresh);
}

void note_heap_size(uint64_t heap_bytes) {
  uint64_t before = heap_bytes_when_read.load(std::memory_order_relaxed);
  if (heap_bytes < before + kSmallestStep) return;
  const bool is_due = heap_bytes - before >= headroom_without_cache / 16 || now() - read_at.load() >= kReadingLifetime;
  if (!is_due || !heap_bytes_when_read.compare_exchange_strong(before, heap_bytes)) return;
  if (!run_if_alone(refresh)) extrapolate();
}

namespace {

void reset_pressure_in_child() { new (&reader_mutex) Mutex; }
STANCH_RESET_IN_CHILD constexpr ChildReset kResetPressure{reset_pressure_in_child};

}  // namespace

}  // namespace stanch::pressure
